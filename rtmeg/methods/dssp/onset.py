"""Notice interference that the present operator does not know."""

from dataclasses import dataclass
from itertools import accumulate
from operator import sub

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c


@dataclass(frozen=True, eq=False)
class OnsetTest:
    """Measures the output's power outside the signal subspace."""

    whiten: Array
    """One factor for each channel, or a matrix if there is a noise covariance."""
    known: Array
    """(channels, k), float32: orthonormal whitened fields of the brain and known interference."""
    limit: float
    leak: float
    """The share of its power that a source in the brain may have outside."""
    surge: float = np.inf
    """A power in all beyond this is a new source in the brain."""

    def powers(self, out: Array, level: Array | None = None) -> tuple[Array, Array]:
        """Each sample's power outside `known`, and in all."""
        centred = out if level is None else out - level
        white = centred * self.whiten if self.whiten.ndim == 1 else centred @ self.whiten
        white = white.astype(np.float32)
        inside, total = white @ self.known, np.vecdot(white, white)
        return total - np.vecdot(inside, inside), total


def highest_mean(values: list[float], size: int) -> float:
    """That of `size` consecutive values. For so few, lists are quicker than arrays."""
    sums = [0.0, *accumulate(values)]
    return float(max(map(sub, sums[size:], sums))) / size


def span(sfreq: float) -> int:
    return max(3, round(c.SPAN_S * sfreq))


def limit_for(power: Array, sfreq: float, dimensions: int) -> float:
    """The highest averaged power that is usual, from the `power` of recent samples."""
    size = span(sfreq)
    power = np.convolve(power, np.ones(size) / size, "valid")
    usual = float(np.median(power))
    spread = 1.48 * float(np.median(abs(power - usual)))
    return max(usual + c.DEVIATIONS * spread, 1.3 * usual, 1e-3 * dimensions)


class OnsetDetector:
    """Stays raised from the first sign of new interference until a refit has dealt with it."""

    def __init__(self, sfreq: float) -> None:
        self.position = 0
        self.count = 0
        self.leaking = False
        """A strong source in the brain leaks outside, so the guard should learn of it soon."""
        self._surges = 0
        self._span = span(sfreq)
        self._forget()
        self._hold = round(c.HOLD_S * sfreq)
        self._since: int | None = None
        self._until = 0

    @property
    def raised(self) -> bool:
        """Whether a refit is wanted."""
        return self._since is not None

    @property
    def surging(self) -> bool:
        """Whether a strong source has begun that the references may not be blind to."""
        return self._surges >= c.SURGE_SPANS

    @property
    def power(self) -> float:
        """That of the latest output, as the test measures it."""
        return sum(self._total) / len(self._total)

    def step(self, count: int, alarm: bool) -> bool:
        """Whether a block of `count` samples, with or without an `alarm`, may hold artifact."""
        start, self.position = self.position, self.position + count
        if alarm:
            if self._since is None:
                self._since = self.position
                self.count += start >= self._until
            self._until = self.position + self._hold
        elif start >= self._until:
            self._since = None
        return start < self._until

    def answered(self, position: int, fade: int) -> None:
        """A fit on the samples up to `position` takes over, in the course of `fade` samples."""
        self._forget()
        self.leaking, self._surges = False, 0
        if self._since is not None and position >= self._since:
            self._since, self._until = None, self.position + fade

    def _forget(self) -> None:
        """Of the latest samples, the powers that the next means will need."""
        self._outside, self._total = [0.0] * (self._span - 1), [0.0] * (2 * self._span - 2)

    def exceeds(self, test: OnsetTest | None, out: Array, level: Array | None) -> bool:
        """Whether the next block of output, whose mean should be `level`, fails the `test`."""
        if test is None:
            return False
        size, powers = self._span, test.powers(out, level)
        outside, total = self._outside + powers[0].tolist(), self._total + powers[1].tolist()
        self._outside, self._total = outside[len(out) :], total[len(out) :]
        length = 2 * size - 1  # a surge is judged on about two spans, at the end of each
        for end in range(len(total) - (self.position + len(out)) % size, length - 1, -size):
            self._surges += sum(total[end - length : end]) / length > test.surge
        highest = highest_mean(outside, size)
        self.leaking |= highest > 2 * test.limit
        if highest <= test.limit:
            return False
        unexplained = [a - test.leak * b for a, b in zip(outside, total[size - 1 :], strict=True)]
        return highest_mean(unexplained, size) > test.limit
