"""The subspace of fields that a set of sources can produce.

Sekihara et al. 2016 (J. Neural Eng. 13, 036007), equations 8 to 11, call it the pseudo signal
subspace; Sekihara et al. 2018, equations 20 to 23, use it for a small region as the beamspace.
"""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal

FLOOR = 1e-3
"""Gram eigenvalues above this share of the largest make up the subspace."""


def spectrum(lead: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the Gram matrix of `lead` (channels, ...), largest first."""
    flat = lead.reshape(len(lead), -1)
    return principal(flat @ flat.T)


def factor(lead: Array, noise: Array) -> Array:
    """A square matrix with the same Gram matrix as `lead` (channels, n, 3)."""
    values, vectors = spectrum(lead / noise[:, None, None])
    square: Array = noise[:, None] * vectors * np.sqrt(values)
    return square


def dimension(values: Array, floor: float = FLOOR, share: float = 1 / 3) -> int:
    """How many Gram eigenvalues exceed `floor` times the largest, up to `share` of them all.

    The cap leaves an outside to arrays with so few sensors that the brain fills their space.
    """
    return max(1, min(int(np.sum(values > floor * values[0])), int(share * len(values))))
