"""Notice interference that the present operator does not know."""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array

SPAN_S = 0.01
"""The residual's power is averaged over this long."""
HOLD_S = 0.25
"""An alarm that no refit answers ends this long after the last sign of interference."""
DEVIATIONS = 8.0
"""So far out that a day's ten million spans of noise raise no false alarm."""


@dataclass(frozen=True, eq=False)
class OnsetTest:
    """Measures the output's power outside the signal subspace. Its arrays are float32."""

    whiten: Array
    """One factor for each channel, or a matrix if there is a noise covariance."""
    known: Array
    """(k, channels): orthonormal whitened directions of the brain and of known interference."""
    limit: float
    leak: float
    """The share of its power that a source in the brain may have outside."""
    surge: float = np.inf
    """A power in all beyond this is a new source in the brain."""

    def powers(self, out: Array, level: Array | None = None) -> Array:
        """Each sample's power outside `known`, and in all, as (samples, 2)."""
        return powers(*self.operands(out, level))

    def operands(self, out: Array, level: Array | None) -> tuple[Array, Array, Array, Array]:
        """Those of the function `powers`, which whitens with one factor for each channel."""
        level = np.zeros(out.shape[1]) if level is None else level
        if self.whiten.ndim == 1:
            return out, level, self.whiten, self.known
        white = (out - level).astype(np.float32) @ self.whiten
        return white, np.zeros(white.shape[1]), np.ones(white.shape[1], "f4"), self.known


def powers(out: Array, level: Array, whiten: Array, known: Array) -> Array:
    white = np.subtract(out, level, out=np.empty(out.shape, np.float32))
    white *= whiten
    inside, both = white @ known.T, np.empty((len(out), 2))
    both[:, 1] = np.vecdot(white, white)
    both[:, 0] = both[:, 1] - np.vecdot(inside, inside)
    return both


def highest_means(
    out: Array, level: Array, whiten: Array, known: Array, earlier: Array, beyond: int, leak: float
) -> tuple[float, float, float]:
    """For the `powers` of `out`, which follow two spans less two samples of `earlier` ones:

    the highest mean of a span outside; the same, less the share `leak` of the power in all; and the
    highest mean in all, on about two spans at the end of each, the last of which ended `beyond`
    samples ago. The latest powers are left in `earlier`.
    """
    kept, size = len(earlier), len(earlier) // 2 + 1
    both = np.concatenate((earlier, powers(out, level, whiten, known)))
    earlier[:] = both[-kept:]
    sums = np.zeros((len(both) + 1, 2))
    np.add.accumulate(both, out=sums[1:])
    outside, total = (sums[kept + 1 :] - sums[size - 1 : -size]).T / size
    ends = np.arange(len(both) - beyond, kept, -size)
    surge = (sums[ends, 1] - sums[ends - kept - 1, 1]).max(initial=-np.inf) / (kept + 1)
    return float(outside.max()), float((outside - leak * total).max()), float(surge)


def span(sfreq: float) -> int:
    return max(3, round(SPAN_S * sfreq))


def limit_for(power: Array, sfreq: float, dimensions: int) -> float:
    """The highest averaged power that is usual, from the `power` of recent samples."""
    size = span(sfreq)
    power = np.convolve(power, np.ones(size) / size, "valid")
    usual = float(np.median(power))
    spread = 1.48 * float(np.median(abs(power - usual)))
    return max(usual + DEVIATIONS * spread, 1.3 * usual, 1e-3 * dimensions)


class OnsetDetector:
    """Stays raised from the first sign of new interference until a refit has dealt with it."""

    def __init__(self, sfreq: float) -> None:
        self.position = 0
        self.count = 0
        self.leaking = False
        """A strong source in the brain leaks outside, so the guard should learn of it soon."""
        self.surging = False
        """One has begun that the references may not be blind to."""
        self._span = span(sfreq)
        self._powers = np.zeros((2 * self._span - 2, 2))
        self._hold = round(HOLD_S * sfreq)
        self._since: int | None = None
        self._until = 0

    @property
    def raised(self) -> bool:
        """Whether a refit is wanted."""
        return self._since is not None

    def step(self, test: OnsetTest | None, out: Array, level: Array | None) -> bool:
        """Whether this block of output, whose mean should be `level`, may hold artifact."""
        start = self.position
        self.position += len(out)
        if test and self._exceeds(test, out, level):
            if self._since is None:
                self._since = self.position
                self.count += start >= self._until
            self._until = self.position + self._hold
        elif start >= self._until:
            self._since = None
        return start < self._until

    def answered(self, position: int, fade: int) -> None:
        """A fit on the samples up to `position` takes over, in the course of `fade` samples."""
        self._powers = np.zeros_like(self._powers)
        self.leaking = self.surging = False
        if self._since is not None and position >= self._since:
            self._since, self._until = None, self.position + fade

    def _exceeds(self, test: OnsetTest, out: Array, level: Array | None) -> bool:
        outside, unexplained, total = highest_means(
            *test.operands(out, level), self._powers, self.position % self._span, test.leak
        )
        self.surging |= total > test.surge
        self.leaking |= outside > 2 * test.limit
        return outside > test.limit and unexplained > test.limit
