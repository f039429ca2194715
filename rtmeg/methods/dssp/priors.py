"""What the fields of the brain look like, and what those of interference look like.

Each is a Gaussian over field patterns, whose covariance is the Gram matrix of many sources of
equal power. A pattern's cost under one is its squared Mahalanobis distance. For a pattern of
unit norm under the brain's prior, that is about 1 for a source in the brain, and 30 or more for
metal on the scalp. The ratio of the two costs is the likelihood ratio of interference to brain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import inverse_root
from rtmeg.methods.beamspace import gram
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.subspace import leak_outside, unit_dipoles


class Detail(NamedTuple):
    """Coordinates that stress what sources outside the brain cannot produce."""

    weights: Array
    """(channels, channels)."""
    dipoles: Array
    """Two orthonormal fields in them for each place in the brain, (n, 2, channels)."""


@dataclass(frozen=True, eq=False)
class Priors:
    """All in whitened units; matrices are (channels, channels)."""

    values: Array
    vectors: Array
    """The eigenvalues and eigenvectors of the lead field's Gram matrix, largest first."""
    brain: Array
    outside: Array
    """The two precision matrices."""
    brain_cov: Array
    dipoles: Array
    """Two orthonormal fields for each place in the brain, (n, 2, channels)."""
    leak: Array
    """For each size of subspace, the share that a very superficial dipole has outside it."""
    likelihood_limit: float
    """The likelihood ratio up to which a component counts as brain, with these sensors."""
    mahalanobis_limit: float
    """The same for the squared Mahalanobis distance."""
    mistakable: float
    """The share of the brain's dipoles whose likelihood ratio exceeds the limit."""
    detail: Detail | None
    """Present where some do."""
    joint: tuple[Array, Array, Array]
    """The leading fields (channels, q) of both priors together, and each prior's covariance (q, q)
    among them: the brain's, and the interference's."""
    muscles: Array
    """The leading fields of the muscles, if those are to be removed."""


def _gram(lead: Array) -> Array:
    """With equal power from each place of `lead` (channels, n, 3), and a mean eigenvalue of 1."""
    sizes = np.sqrt(np.sum(lead**2, axis=(0, 2)))
    flat = (lead / np.maximum(sizes, 1e-9 * sizes.max())[:, None]).reshape(len(lead), -1)
    gram = flat @ flat.T
    return np.asarray(gram * len(gram) / np.trace(gram))


def _precision(cov: Array) -> Array:
    return np.asarray(np.linalg.inv(cov + c.UNEXPLAINED * np.eye(len(cov))))


def _joint(brain: Array, outside: Array) -> tuple[Array, Array, Array]:
    span = np.linalg.eigh(brain + outside)[1][:, -c.JOINT_DIRECTIONS :]
    floor = c.GAIN_ERROR * np.eye(span.shape[1])
    return (
        span,
        span.T @ brain @ span + c.UNEXPLAINED * np.eye(len(floor)),
        span.T @ outside @ span + floor,
    )


def make_priors(
    lead: Array,
    shells: list[Array],
    scalp: Array,
    eyes: Array | None = None,
    muscles: Array | None = None,
) -> Priors:
    """From the lead fields (channels, n, 3) of the brain, of the surroundings and of the scalp.

    Those of the `eyes` and the `muscles` are given if they count as interference.
    """
    values, vectors = gram.spectrum(lead)
    dipoles = unit_dipoles(lead)
    brain = _gram(lead)
    outside = sum(map(_gram, shells)) / len(shells) + c.SCALP_SHARE * _gram(scalp)
    joint = _joint(brain, outside)  # without the eyes, or it would claim the spikes beside them
    if eyes is not None:
        outside += c.EYE_SHARE * _gram(eyes)
    precisions = _precision(brain), _precision(outside)

    def likelihood_ratio(fields: Array) -> Array:
        fields = fields[:, :: 1 + fields.shape[1] // 1000]
        own, other = (np.sum(fields * (each @ fields), axis=0) for each in precisions)
        return np.asarray((own + c.SMOOTHNESS * np.sum(fields**2, axis=0)) / (other + 1e-150))

    inner = likelihood_ratio(dipoles.reshape(-1, len(lead)).T)
    outer = np.percentile(
        likelihood_ratio(np.hstack([shell.reshape(len(lead), -1) for shell in shells])), 1
    )
    # Midway between nearly all of the brain and nearly all interference; where the two overlap,
    # at the interference's end, or the room itself would be spared.
    middle = min(np.sqrt(np.percentile(inner, 95) * outer), 1.2 * outer)
    limit = float(np.clip(middle, c.LOWEST_LIMIT, c.HIGHEST_LIMIT))
    leak, mistakable = leak_outside(dipoles, vectors), float(np.mean(inner > limit))
    some = dipoles[:: 1 + len(dipoles) // 1000].reshape(-1, len(lead))
    mahalanobis = float(
        max(
            c.LEAST_MAHALANOBIS_LIMIT,
            c.BEYOND * np.percentile(np.vecdot(some @ precisions[0], some), 99),
        )
    )
    detail = None
    if mistakable:
        weights = inverse_root(outside + c.GRID_ERROR * np.eye(len(outside))).T
        detail = Detail(weights, unit_dipoles(np.tensordot(weights, lead, 1)).astype(np.float32))
    return Priors(
        values,
        vectors,
        *precisions,
        brain,
        dipoles.astype(np.float32),
        leak,
        limit,
        mahalanobis,
        mistakable,
        detail,
        joint,
        vectors[:, :0]
        if muscles is None
        else np.linalg.eigh(_gram(muscles))[1][:, -c.MUSCLE_FIELDS :],
    )


def focused(priors: Priors, patterns: Array, wanted: Array) -> Array:
    """The brain's precision matrix times `wanted`, once its sources are where `patterns` arise.

    This is the reweighted minimum norm of FOCUSS (Gorodnitsky and Rao 1997). A focal source is
    far better told from interference by its own patch than by the whole brain.
    """
    size = len(patterns)
    flat, weights, solved = priors.dipoles.reshape(-1, size), 1.0, priors.brain @ patterns
    floor = c.FOCUS_FLOOR * priors.brain_cov + c.UNEXPLAINED * np.eye(size)
    for left in reversed(range(c.FOCUSING_STEPS)):
        solved = solved @ inverse_root(patterns.T @ solved)
        power = np.sum((flat @ solved.astype(np.float32)).reshape(len(flat) // 2, -1) ** 2, axis=1)
        shares = weights**2 * power.astype(float)
        weights = shares / shares.sum()
        best = np.argsort(weights)[-c.FOCUS_POINTS :]
        sizes = np.sqrt(np.asarray(weights)[best] * size / 2)[:, None, None]
        fields = (priors.dipoles[best] * sizes).reshape(-1, size)
        solved = np.linalg.solve(fields.T @ fields + floor, patterns if left else wanted)
    return np.asarray(solved)
