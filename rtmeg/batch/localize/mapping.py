"""Maps over source positions. Lead fields are whitened, (channels, n, 3)."""

from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array


class SourceMap(NamedTuple):
    values: Array
    """(n,)."""
    orientations: Array
    """(n, 3): the direction of the current that gives each."""


def _best_ratio(lead: Array, above: Array, below: Array) -> SourceMap:
    """The largest `(lᵀ above l) / (lᵀ below l)` at each place, over its visible orientations."""
    places = lead.transpose(1, 2, 0)
    axes = np.linalg.eigh(places @ places.transpose(0, 2, 1))[1][..., 1:]
    fields = axes.transpose(0, 2, 1) @ places
    top, bottom = (
        (fields.reshape(-1, len(lead)) @ matrix).reshape(fields.shape) @ fields.transpose(0, 2, 1)
        for matrix in (above, below)
    )
    sizes, turn = np.linalg.eigh(bottom)
    root = turn / np.sqrt(np.maximum(sizes, 1e-6 * sizes[:, 1:] + 1e-300))[:, None]
    ratios, best = np.linalg.eigh(root.transpose(0, 2, 1) @ top @ root)
    directions = (axes @ root @ best)[..., -1]
    return SourceMap(ratios[:, -1], directions / np.linalg.norm(directions, axis=1, keepdims=True))


def power_ratio(lead: Array, inverse: Array, active: Array, control: Array) -> SourceMap:
    """The ratio of two covariances behind the beamformers of one `inverse` (Gross et al. 2001)."""
    return _best_ratio(lead, inverse @ active @ inverse, inverse @ control @ inverse)


def dipole_scan(lead: Array, samples: Array, other: Array) -> SourceMap:
    """The share of `samples` (channels, t) that a dipole explains beside the fields `other`.

    `other` (channels, k) is orthonormal. A dipole that it nearly spans counts for little.
    """
    rest = np.eye(len(samples)) - other @ other.T
    seen = rest @ samples / np.linalg.norm(samples)
    return _best_ratio(lead, seen @ seen.T, 0.99 * rest + 0.01 * np.eye(len(rest)))
