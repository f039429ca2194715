"""Notice interference that the present operator does not know."""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.operator import Operator

SPAN_S = 0.01
"""The residual's power is averaged over this long."""
HOLD_S = 0.25
"""An alarm that no refit answers ends this long after the last sign of interference."""
DEVIATIONS = 8.0


@dataclass(frozen=True, eq=False)
class Watch:
    """The residual outside the signal subspace, and how large it may be."""

    mean: Array
    filters: Array
    """(channels, k), float32; blind to the brain and to known interference."""
    limit: float
    operator: Operator
    weights: Array
    """The residual that each channel's squared output may explain as leak from the brain."""

    def explained(self, samples: Array) -> Array:
        """The residual power that each sample would have if all that passes came from the brain."""
        leak: Array = self.operator(samples - self.mean) ** 2 @ self.weights
        return leak


def span(sfreq: float) -> int:
    return max(3, round(SPAN_S * sfreq))


def limit_for(residual: Array, sfreq: float) -> float:
    """The highest averaged power that is usual, from a recent `residual` (samples, k)."""
    size = span(sfreq)
    power = np.convolve(np.sum(residual**2, axis=1), np.ones(size) / size, "valid")
    usual = float(np.median(power))
    spread = 1.48 * float(np.median(abs(power - usual)))
    return max(usual + DEVIATIONS * spread, 1.3 * usual, 1e-4 * residual.shape[1])


class Alarm:
    """Stays raised from the first sign of new interference until a refit has dealt with it."""

    def __init__(self, sfreq: float) -> None:
        self.position = 0
        self.count = 0
        self._kernel = np.full(span(sfreq), 1 / span(sfreq))
        self._past = np.zeros(span(sfreq) - 1)
        self._hold = round(HOLD_S * sfreq)
        self._since: int | None = None
        self._until = 0

    @property
    def raised(self) -> bool:
        """Whether a refit is wanted."""
        return self._since is not None

    def step(self, watch: Watch | None, samples: Array) -> bool:
        """Whether this block may hold artifact."""
        start = self.position
        self.position += len(samples)
        if watch and self._exceeds(watch, samples):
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
        if self._since is not None and position >= self._since:
            self._since, self._until = None, self.position + fade

    def _exceeds(self, watch: Watch, samples: Array) -> bool:
        residual = (samples - watch.mean).astype(np.float32) @ watch.filters
        power = np.vecdot(residual, residual)
        if power.max() > watch.limit:
            power = power - watch.explained(samples)
        power = np.concatenate((self._past, power))
        self._past = power[len(samples) :]
        return bool(np.correlate(power, self._kernel).max() > watch.limit)
