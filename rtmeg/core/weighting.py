"""The weighting of frequencies under which interference is fitted.

Drift holds most of a recording's variance but few independent samples, so it would rule a plain
covariance. That of the weighted samples favours the band in which MEG is read. The weighting
enters fits alone, and never an output.
"""

import math
from collections.abc import Callable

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


class Weighting:
    """The causal filter, for one stretch of samples (n, channels) after another.

    `past` are those before the first. If they are few, they are filled up with the mean.
    """

    def __init__(self, past: Array | None, sfreq: float, fast_s: float = FAST_S) -> None:
        self._slow, self._fast = reach(sfreq), max(1, round(fast_s * sfreq))
        self._past = past
        self._sums: Array | None = None

    def __call__(self, samples: Array) -> Array:
        slow, fast, past = self._slow, self._fast, self._past
        sums = np.empty((slow + len(samples), samples.shape[1]))
        if self._sums is None:
            known = samples[:0] if past is None else past[-slow:]
            self._centre = np.concatenate([known, samples[: slow - len(known)]]).mean(0, float)
            sums[: slow - len(known)] = 0
            np.subtract(known, self._centre, out=sums[slow - len(known) : slow])
            _accumulate(sums[:slow])
        else:
            sums[:slow] = self._sums
        np.subtract(samples, self._centre, out=sums[slow:])
        out: Array = sums[slow:] * (DIRECT if fast > 1 else 1.0)
        _accumulate(sums[slow - 1 :])
        means = np.empty_like(out)
        for count, share in [(fast, 1 - DIRECT)] * (fast > 1) + [(slow, -1)]:
            np.subtract(sums[slow:], sums[slow - count : -count], out=means)
            means *= share / count
            out += means
        self._sums = sums[-slow:]
        return out


def _accumulate(rows: Array) -> None:
    """`cumsum` along the first axis, in place, and several times as fast."""
    step = math.isqrt(len(rows))
    for row in range(1, step):
        later = rows[row::step]
        later += rows[row - 1 :: step][: len(later)]
    for start in range(step, len(rows), step):
        rows[start : start + step] += rows[start - 1]


def weighted(samples: Array, past: Array | None, sfreq: float, fast_s: float = FAST_S) -> Array:
    """`samples` (n, channels) filtered causally, all at once."""
    return Weighting(past, sfreq, fast_s)(samples)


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
