"""The weighting of frequencies under which interference is fitted.

Drift holds most of a recording's variance but few independent samples, so it would rule a plain
covariance. That of the weighted samples favours the band in which MEG is read. The weighting
enters fits alone, and never an output.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rtmeg.arrays import Array

SLOW_S = 0.35
"""Taking away the mean of this many past seconds is a high-pass at about 0.8 Hz."""
FAST_S = 0.001
"""Averaging over this long is a low-pass at about 440 Hz, so that all rates are weighted alike.
A lower one would lose what shows a stimulator's pattern best: its edges, which the brain lacks."""
DIRECT = 0.2
"""Share that bypasses the low-pass, so that no frequency of interference goes unseen."""
SLOW_SHARE = 0.02
"""Weight of the plain covariance beside the weighted one, so that mere drift is seen too."""


def reach(sfreq: float) -> int:
    """How many earlier samples `weighted` uses."""
    return max(2, round(SLOW_S * sfreq))


def weighted(samples: Array, past: Array | None, sfreq: float, fast_s: float = FAST_S) -> Array:
    """`samples` (n, channels) filtered causally. A short `past` is filled up with the mean."""
    slow, fast = reach(sfreq), max(1, round(fast_s * sfreq))
    known = samples if past is None else np.concatenate([past[-slow:], samples])
    sums = np.zeros((slow + len(samples), samples.shape[1]))
    np.subtract(known, known[:slow].mean(0), out=sums[-len(known) :])
    out: Array = DIRECT * sums[slow:]
    for earlier, row in pairwise(sums):  # several times faster than `cumsum` along this axis
        row += earlier
    out += (1 - DIRECT) / fast * (sums[slow:] - sums[slow - fast : -fast])
    out -= (sums[slow:] - sums[:-slow]) / slow
    return out


def weights(freqs: Array, sfreq: float, fast_s: float = FAST_S) -> Array:
    """The gain in power of `weighted` at each frequency."""

    def mean_of(count: int) -> Array:
        turn = np.exp(-2j * np.pi * np.maximum(freqs, 1e-6) / sfreq)
        return np.asarray((1 - turn**count) / (1 - turn) / count)

    fast = max(1, round(fast_s * sfreq))
    return np.asarray(abs(DIRECT + (1 - DIRECT) * mean_of(fast) - mean_of(reach(sfreq))) ** 2)


def independent_share(
    sfreq: float,
    lowpass: float,
    passed: Callable[[Array], Array] = np.ones_like,
    fast_s: float = FAST_S,
) -> float:
    """The share of weighted samples that count as independent.

    The noise is taken as white up to `lowpass` Hz, and then filtered with the power gain `passed`.
    """
    freqs = np.linspace(0, sfreq / 2, 8000)[1:]
    gains = weights(freqs, sfreq, fast_s) * passed(freqs) * (freqs <= max(lowpass, sfreq / 100))
    return float(gains.mean() ** 2 / (np.mean(gains**2) + 1e-300)) + 1e-6
