"""Two signs of interference that the test in `onset` misses (docs/gdssp.md, step 7)."""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.tracking import TrackingBasis, interference_in


@dataclass(frozen=True, eq=False)
class LeverageTest:
    """Whether a reference goes so far beyond its past that its pattern's error would show."""

    reads: Array
    ratios: Array
    limit: float
    usual: float
    """The output's usual power, as the onset test measures it."""

    def __call__(self, change: Array, power: float) -> bool:
        """For a `change` of the input, while the output has this `power`."""
        references = change @ self.reads
        expected = self.ratios + c.FOCAL_LEAK * power / self.usual
        return bool((references * references > self.limit * expected).any())


def jerks(changes: Array, basis: TrackingBasis) -> Array:
    """Which of these `changes` (n, channels) of the cleaned samples look like metal that jerks."""
    seen = basis.seen(changes)
    found: Array = (seen * seen) @ basis.weights > c.JERK_RATIO * basis.weights.sum()
    if found.any():
        size = np.sqrt(c.JERK_NOISE)
        own = size * interference_in(seen[found] / size, basis) / basis.noise
        whole = changes[found] * basis.good / basis.noise
        found[found] = np.vecdot(own, own) > c.JERK_SHARE * np.vecdot(whole, whole)
    return found


class Change:
    """The mean of the last `quick_s` of some samples, less that of a longer stretch before."""

    def __init__(self, quick_s: float, sfreq: float) -> None:
        self._spans = quick_s * sfreq, c.CHANGE_S * sfreq
        self._quick: Array | None = None

    def __call__(self, samples: Array) -> Array:
        count = len(samples)
        mean = np.add.reduce(samples) / count
        if self._quick is None:
            self._quick, self._slow = mean, mean.copy()
        self._quick += (mean - self._quick) * min(1, count / self._spans[0])
        change: Array = self._quick - self._slow
        self._slow += change * min(1, count / self._spans[1])
        return change
