"""When the subspace tracker takes over from a fit, and how it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp.tracking import SubspaceTracker, TrackingBasis

RELIEF_S, RETURN_S = 0.5, 2.5
LEVERAGE_S, LEAST_LEVERAGE = 1.0, 16.0
SMOOTHED_S, SLOW_S = 0.03, 0.35
FOCAL_LEAK = 4.0
BEFORE_S = 0.15


@dataclass(frozen=True, eq=False)
class LeverageTest:
    """Whether a reference goes so far beyond its past that its pattern's errors would show."""

    reads: Array
    ratios: Array
    limit: float
    usual: float
    """The output's usual power, as the onset test measures it."""


class LeverageDetector:
    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._means: Array | None = None
        """The input's recent mean, and that of a longer stretch."""

    def __call__(self, test: LeverageTest | None, samples: Array, power: float) -> bool:
        mean = samples.mean(0)
        if self._means is None:
            self._means = np.array([mean, mean])
        seconds = len(samples) / self._sfreq
        quick, slow = self._means
        quick += (mean - quick) * min(1, seconds / SMOOTHED_S)
        change = quick - slow
        slow += change * min(1, seconds / SLOW_S)
        if test is None:
            return False
        references = change @ test.reads
        expected = test.ratios + FOCAL_LEAK * power / test.usual
        return bool((references * references > test.limit * expected).any())


class Relief:
    """Blends the tracker's output with the fit's, from an alarm until the fit has caught up."""

    def __init__(
        self, basis: TrackingBasis, inputs: Sequence[Array], outputs: Sequence[Array], sfreq: float
    ) -> None:
        """`inputs` and `outputs` are the blocks before the alarm."""
        past, before = np.concatenate(inputs), max(1, round(BEFORE_S * sfreq))
        level = past[:before].mean(0)
        self._offset = np.concatenate(outputs)[:before].mean(0) - level
        self._tracker, self._sfreq = SubspaceTracker(basis, level, sfreq), sfreq
        self._tracker(past)
        self._calm = 0

    @property
    def over(self) -> bool:
        return self._calm >= (RELIEF_S + RETURN_S) * self._sfreq

    def __call__(self, samples: Array, out: Array, alarm: bool) -> Array:
        own = samples - self._tracker(samples) + self._offset
        calm = (0 if alarm else self._calm + np.arange(1, len(samples) + 1)[:, None]) / self._sfreq
        self._calm = 0 if alarm else self._calm + len(samples)
        share = np.clip(1 - (calm - RELIEF_S) / RETURN_S, 0, 1)
        return np.asarray(out + share * (own - out))
