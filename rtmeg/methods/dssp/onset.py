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
    """Orthonormal whitened directions of the brain and of known interference."""
    limit: float
    leak: float
    """The share of its power that a source in the brain may have outside."""
    surge: float = np.inf
    """A power in all beyond this is a new source in the brain."""

    def powers(self, centred: Array) -> tuple[Array, Array]:
        """Each sample's power outside `known`, and in all."""
        white = centred.astype(np.float32)
        white = white * self.whiten if self.whiten.ndim == 1 else white @ self.whiten
        inside, total = white @ self.known, np.vecdot(white, white)
        return total - np.vecdot(inside, inside), total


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
        self._kernel = np.full(span(sfreq), 1 / span(sfreq))
        self._past = np.zeros((2, span(sfreq) - 1))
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
        if test and self._exceeds(test, out - level):
            if self._since is None:
                self._since = self.position
                self.count += start >= self._until
            self._until = self.position + self._hold
        elif start >= self._until:
            self._since = None
        return start < self._until

    def answered(self, position: int, fade: int) -> None:
        """A fit on the samples up to `position` takes over, in the course of `fade` samples."""
        self._past = np.zeros_like(self._past)
        self.leaking = self.surging = False
        if self._since is not None and position >= self._since:
            self._since, self._until = None, self.position + fade

    def _exceeds(self, test: OnsetTest, centred: Array) -> bool:
        residual, total = test.powers(centred)
        both = np.concatenate((self._past, (residual, total)), axis=1)
        self._past = both[:, len(centred) :]
        outside = np.correlate(both[0], self._kernel)
        self.surging |= both[1].mean() > test.surge
        if outside.max() <= test.limit:
            return False
        self.leaking |= outside.max() > 2 * test.limit
        return bool((outside - test.leak * np.correlate(both[1], self._kernel)).max() > test.limit)
