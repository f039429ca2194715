"""A causal estimate of a band's analytic signal (cFIR, Smetanin et al. 2020).

The complex FIR filter is the least-squares one for the signal's own spectrum. Its normal equations
follow from that spectrum alone, as in Wiener's filter.
"""

from collections.abc import Callable

import numpy as np
import scipy

from rtmeg.arrays import Array

FLOOR = 1e-3
"""White noise of this share of the band's density is assumed, or the filter would amplify
frequencies that happened to be quiet."""
GRID = 8
"""Frequencies for each tap, so that no lag wraps around."""


def spectrum(samples: Array, sfreq: float, size: int) -> tuple[Array, Array]:
    """Frequencies and densities (freqs, channels), from segments of `size` samples."""
    size = min(size, len(samples))
    freqs, density = scipy.signal.welch(
        samples, sfreq, nperseg=size, noverlap=3 * size // 4, axis=0
    )
    return freqs, density


def fit_taps(
    known: tuple[Array, Array],
    sfreq: float,
    count: int,
    band_hz: tuple[float, float],
    wanted: Callable[[Array], Array],
) -> Array:
    """Complex taps (count, channels), the newest sample's first.

    Args:
        known: Frequencies, and the power density (freqs, channels) of the filter's input.
        wanted: The complex gain that is sought at each frequency of the band.
    """
    freqs = (np.arange(GRID * count) + 0.5) * sfreq / (2 * GRID * count)
    density = np.column_stack([np.interp(freqs, known[0], each) for each in known[1].T])
    inside = np.clip(
        np.minimum(freqs - band_hz[0], band_hz[1] - freqs) / (2 * freqs[0]) + 0.5, 0, 1
    )
    density = density / (inside @ density / inside.sum() + 1e-300) + FLOOR
    turns = np.exp(2j * np.pi * np.outer(np.arange(count), freqs) / sfreq)
    lagged, target = turns.real @ density, turns @ ((inside * wanted(freqs))[:, None] * density)
    lags = abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return np.column_stack(
        [np.linalg.solve(own[lags], goal) for own, goal in zip(lagged.T, target.T, strict=True)]
    )
