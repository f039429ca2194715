"""Where the output's level should go.

A new operator continues at the old one's level, so whatever artifact was in the output before it
was known would stay there as an offset. A static field cannot be told from the sensors' own
offsets, so what can be done about it depends on how large those are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c


class LongMean(NamedTuple):
    """The input's mean since the start, in which slow artifact averages out."""

    value: Array
    seconds: float

    def added(self, mean: Array, seconds: float) -> "LongMean":
        total = self.seconds + seconds
        return LongMean(self.value + (mean - self.value) * (seconds / max(total, 1e-9)), total)


NO_MEAN = LongMean(np.zeros(1), 0.0)


def settled(
    offset: Array,
    cleaned_mean: Array,
    lasting: Array,
    signal: Array,
    whiten: Callable[[Array], Array],
    seconds: float,
    young: bool,
) -> Array:
    """The offset to reach in `seconds`. All arrays are in SI units.

    Args:
        offset: What is added to the output now, (channels,).
        cleaned_mean: The operator's output for the window's mean.
        lasting: The offset with which the output's long-term mean is the input's.
        signal: Some centred output, (samples, channels).
        whiten: From (channels, ...) to units in which the good channels are alike.
        young: Whether the output is still settling, so that its level may move by any amount.
    """

    def size(fields: Array) -> float:
        return float(np.sqrt(np.mean(whiten(fields) ** 2)))

    usual = size(signal.T)
    negligible = size(cleaned_mean) < max(c.NEGLIGIBLE * usual, size(offset) / c.NEGLIGIBLE)
    if negligible and (young or size(offset) < c.LATER_OFFSET * usual):
        return np.zeros_like(offset)
    step = lasting - offset
    return np.asarray(
        offset + step * min(1, c.DRIFT_PER_S * seconds * usual / (size(step) + 1e-150))
    )
