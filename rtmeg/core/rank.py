"""Directions that data lack, because a spatial filter has been applied to them."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import orthonormal, principal

CLIFF = 50.0
"""From one eigenvalue to the next. Sensor noise gives under 2 and a low-pass under 10. The
rounding of a filtered file to 16 bits leaves some hundreds."""
BLURRED = 5.0
"""What is left of it among the correlations, as the channels' levels differ."""
LEAST_RANK = 24
"""That of SSS at order 4. A few sources that were simulated without noise have less."""
LEVEL = 100.0
"""The lower half of what a filter leaves is noise, and spans less than this. Sources without
noise span more."""
SAMPLES_EACH = 1.5
"""With fewer samples for each direction, the smallest eigenvalues fall away by chance."""
EMPTY = 0.1
"""A direction with this share of the median eigenvalue holds not even the sensors' noise."""


def lacking(samples: Array) -> Array:
    """Orthonormal directions (channels, k) in which `samples` (n, channels) do not vary.

    Channels are in units of their nominal noise, and none is flat. There are no such directions
    where the samples are too few to tell.
    """
    size, count = samples.shape[1], len(np.unique(samples[:, :8], axis=0))  # a replay may loop
    centred = samples - samples.mean(0)
    cov, most = centred.T @ centred, min(size - 1, int(count / SAMPLES_EACH))
    if most < LEAST_RANK:
        return np.zeros((size, 0))
    values, vectors = principal(cov)
    rank = LEAST_RANK + int(np.argmax(_falls(values)[LEAST_RANK - 1 : most]))
    if _falls(values)[rank - 1] < CLIFF or values[rank // 2] > LEVEL * values[rank - 1]:
        return vectors[:, :0]
    # A group of quiet channels makes a cliff too, but not among the correlations.
    levels = np.sqrt(np.diag(cov))
    relative = principal(cov / np.outer(levels, levels))[0]
    # So does a narrow band, but then each half of the samples has less rank than the whole.
    half = centred[: len(centred) // 2] @ vectors[:, :rank]
    whole = len(half) < SAMPLES_EACH * rank or principal(half.T @ half)[0][-1] > values[rank]
    return vectors[:, rank:] if whole and _falls(relative)[rank - 1] >= BLURRED else vectors[:, :0]


def _falls(values: Array) -> Array:
    floored = np.maximum(values, 1e-15 * values[0])
    return np.asarray(floored[:-1] / floored[1:])


def lacks_all(samples: Array, filters: Array) -> bool:
    """Whether nothing of `samples` passes any of the `filters` (channels, k)."""
    centred = samples - samples.mean(0)
    values = principal(centred.T @ centred)[0][: len(samples) // 2]
    passed = np.sum((centred @ orthonormal(filters)) ** 2, axis=0)
    return bool(passed.max(initial=0) < EMPTY * np.median(values))
