"""Dual signal subspace projection from a window's covariance.

Sekihara et al. 2016 (J. Neural Eng. 13, 036007), equations 31 to 40, project the data in time:
`B (I - G Gᵀ)`. With `C = B Bᵀ / K` the columns of G are `Bᵀ W / √K` for some spatial filters W,
so the same result is `(I - C W Wᵀ) B`, a matrix that also applies to later samples.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import decibels, principal

ComponentCount = int | Literal["auto"]
Form = Literal["inside", "outside"]

NUMERICAL_FLOOR = 1e-13
"""Eigenvalues below this share of the largest are rounding errors of double precision."""
EDGE_MARGIN = 1.4
"""The largest eigenvalue of noise scatters about the edge; this keeps it from counting."""
MOST_COMPONENTS = 40
"""Twice the papers' 20, and a bound on the block path's cost."""


@dataclass(frozen=True)
class Intersection:
    """The time courses that the inside and the outside share, each of unit variance."""

    filters: Array
    """W, (channels, r)."""
    patterns: Array
    """C W, (channels, r)."""
    cosines: Array
    """Of all principal angles, largest first."""
    edge: float
    """The largest variance that noise alone gives a direction outside."""
    noise: float
    """The mean variance of such a direction."""
    quiet: Array
    """A few outside directions that hold only noise, (channels, q)."""


def noise_edge(
    values: Array, margin: float = EDGE_MARGIN, most: int | None = None
) -> tuple[int, float]:
    """How many of the descending eigenvalues stand above the noise, and where the noise ends.

    The eigenvalues of noise follow the Marchenko-Pastur law, whose upper edge is
    `mean · (1 + std / mean)²`. Taking the spread from the eigenvalues themselves covers short
    windows, oversampled data and uneven channels, for which the sample count would mislead.
    """
    alive = values[values > NUMERICAL_FLOOR * values[0]]
    if len(alive) < 4:
        return 0, float(values[0])
    count = min(MOST_COMPONENTS, len(alive) // 3) if most is None else min(most, len(alive) // 2)
    while True:
        rest = values[count:]
        edge = margin * float(rest.mean() * (1 + rest.std() / rest.mean()) ** 2)
        above = int(np.sum(values[:count] > edge))
        if above == count:
            return count, edge
        count = above


def intersect(
    cov: Array,
    inside: Array,
    outside: Array,
    mu: ComponentCount = "auto",
    nu: ComponentCount = "auto",
    threshold: float = 0.99,
    form: Form = "inside",
) -> Intersection:
    """Equations 31 to 39. `inside.T @ x` and `outside.T @ x` are the two parts of a sample."""
    values_in, vectors_in = principal(inside.T @ cov @ inside)
    values_out, vectors_out = principal(outside.T @ cov @ outside)
    above, edge = noise_edge(values_out)
    white_in = inside @ _whitened(values_in, vectors_in, len(values_in) if mu == "auto" else mu)
    white_out = outside @ _whitened(values_out, vectors_out, above if nu == "auto" else nu)
    y, cosines, zt = np.linalg.svd(white_in.T @ (cov @ white_out), full_matrices=False)
    shared = cosines >= threshold
    filters = white_in @ y[:, shared] if form == "inside" else white_out @ zt[shared].T
    noise = float(values_out[above:].mean())
    middle = (above + int(np.sum(values_out > 1e-3 * edge))) // 2
    quiet = outside @ vectors_out[:, middle : middle + 4]
    return Intersection(filters, cov @ filters, np.minimum(cosines, 1), edge, noise, quiet)


def _whitened(values: Array, vectors: Array, count: int) -> Array:
    count = min(count, int(np.sum(values > NUMERICAL_FLOOR * values[0])))
    white: Array = vectors[:, :count] / np.sqrt(values[:count])
    return white


def unshrunk(shared: Intersection, inside: Array) -> Array:
    """The patterns of the outside form, without the bias that noise in the references causes.

    A regression on a noisy reference falls short by the noise's share of its variance. That is
    much for a stimulator whose first pulses have only just entered the window.
    """
    shares, turn = np.linalg.eigh(shared.noise * shared.filters.T @ shared.filters)
    excess = turn * (1 / (1 - np.minimum(shares, 0.5)) - 1) @ turn.T
    patterns: Array = shared.patterns + inside @ (inside.T @ shared.patterns @ excess)
    return patterns


def canceller(patterns: Array, blind: Array, edge: float) -> tuple[Array, Array]:
    """Gains A and orthonormal references V such that `x - A Vᵀ x` holds none of `patterns`.

    The references are orthogonal to the orthonormal columns of `blind`, so fields in that span
    pass unchanged. Directions whose variance outside it stays below `edge` are left in. For the
    patterns of the outside form, `A Vᵀ` equals `C W Wᵀ`.
    """
    seen = patterns - blind @ (blind.T @ patterns)
    references, values, mixing = np.linalg.svd(seen, full_matrices=False)
    kept = values**2 > max(edge, NUMERICAL_FLOOR * values.max(initial=0) ** 2)
    kept[MOST_COMPONENTS:] = False
    return patterns @ mixing[kept].T / values[kept], references[:, kept]


def removed_db(cov: Array, gains: Array, filters: Array) -> float:
    """By how much `I - gains @ filters.T` lowers the power of data with this covariance."""
    seen, before = cov @ filters, float(np.trace(cov))
    after = before - 2 * np.sum(gains * seen) + np.sum((gains.T @ gains) * (filters.T @ seen))
    return decibels(before, max(after, 1e-15 * before))
