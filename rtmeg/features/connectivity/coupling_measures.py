"""Coupling between analytic signals, as functions of running averages.

Imaginary coherence is that of Nolte et al. 2004, and phase locking that of Lachaux et al. 1999.
"""

from collections.abc import Callable

import numpy as np

from rtmeg.arrays import Array

Average = Callable[[Array], Array]
TINY = 1e-150
"""Keeps 0 / 0 finite; its square is still a normal number."""


def coupling(measure: str, z: Array, average: Average) -> Array:
    """`measure` for each pair i < j of the channels of `z` (samples, channels).

    `average` is a causal mean along the samples, called once. Coherence is the magnitude of the
    coherency, not its square; the imaginary part is positive when channel i leads.
    """
    count = z.shape[1]
    i, j = np.triu_indices(count, 1)
    if measure == "envelope_correlation":
        size = abs(z)
        means = average(np.hstack([size, size**2, size[:, i] * size[:, j]]))
        mean, square, product = np.split(means, [count, 2 * count], axis=1)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        covariance = product - mean[:, i] * mean[:, j]
        correlation: Array = np.clip(covariance / (spread[:, i] * spread[:, j] + TINY), -1, 1)
        return correlation
    if measure == "plv":
        z = z / (abs(z) + TINY)
    means = average(np.hstack([abs(z) ** 2, z[:, i] * z[:, j].conj()]))
    spread = np.sqrt(means[:, :count].real)
    coherency: Array = means[:, count:] / (spread[:, i] * spread[:, j] + TINY)
    return coherency.imag if measure == "imaginary_coherence" else abs(coherency)
