"""The minimum-norm estimate (Hämäläinen and Ilmoniemi 1994), dSPM and sLORETA."""

import numpy as np

from rtmeg.arrays import Array


def kernel(gram: Array, noise: Array, lambda2: float, rank: int) -> tuple[Array, float]:
    """`r (r G Gᵀ + λ² N)⁺` and the source variance r that gives `r G Gᵀ` a trace of `rank`.

    The filter for a source with the field g is `gᵀ` times this matrix. There is no depth
    weighting.
    """
    variance = rank / float(np.trace(gram))
    inverse = np.linalg.pinv(variance * gram + lambda2 * noise, rcond=1e-10, hermitian=True)
    return variance * inverse, variance


def dspm_scale(weight: Array, noise: Array) -> float:
    """The standard deviation that noise gives the output of `weight`."""
    return float(np.sqrt(weight @ noise @ weight))


def sloreta_scale(weight: Array, field: Array, variance: float, lambda2: float) -> float:
    """The square root of the source's resolution, in MNE's scaling."""
    return float(np.sqrt(variance * abs(weight @ field) / lambda2))
