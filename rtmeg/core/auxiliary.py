"""The input's other channels, such as EEG, EOG and EMG, as streams read them."""

from dataclasses import replace

import numpy as np

from rtmeg.core.block import Layout, SampleBlock
from rtmeg.core.units import other_to_si
from rtmeg.errors import listing
from rtmeg.quality.finite import FiniteHold


class AuxiliaryInput:
    """Converts channels of the `given` layout to SI units, and keeps NaN out of the filters."""

    def __init__(self, given: Layout) -> None:
        self.given = given
        converted = list(map(other_to_si, given.units, given.types))
        self.layout = replace(given, units=tuple(unit for _, unit in converted))
        self._scale = np.array([factor for factor, _ in converted])
        self._hold = FiniteHold(len(given.channels))

    def __call__(self, block: SampleBlock) -> SampleBlock:
        return self._hold(block._replace(data=block.data * self._scale))

    def warnings(self) -> list[str]:
        if not (names := [self.layout.channels[column] for column in sorted(self._hold.failed)]):
            return []
        return [
            f"The input has had NaN or infinity in {listing(names)}. The streams that read "
            "auxiliary are flagged invalid at such times."
        ]
