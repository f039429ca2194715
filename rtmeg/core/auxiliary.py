"""The input's other channels, such as EEG, EOG and EMG, as streams read them."""

from dataclasses import replace

import numpy as np

from rtmeg.core.block import INVALID, Layout, SampleBlock
from rtmeg.core.units import ELECTRODE_TYPES, other_to_si
from rtmeg.errors import listing
from rtmeg.quality.finite import FiniteHold
from rtmeg.quality.stuck import StallFinder


class AuxiliaryInput:
    """Converts channels of the `given` layout to SI units, and keeps NaN out of the filters."""

    def __init__(self, given: Layout) -> None:
        self.given = given
        converted = list(map(other_to_si, given.units, given.types))
        self.layout = replace(given, units=tuple(unit for _, unit in converted))
        self._scale = np.array([factor for factor, _ in converted])
        self._hold = FiniteHold(len(given.channels))
        self._electrodes = [c for c, kind in enumerate(given.types) if kind in ELECTRODE_TYPES]
        self._stall = StallFinder(given.sfreq)

    def __call__(self, block: SampleBlock) -> SampleBlock:
        stalled = self._electrodes and self._stall(block.data[:, self._electrodes])
        flags = block.flags | {INVALID} if stalled else block.flags
        return self._hold(block._replace(data=block.data * self._scale, flags=flags))

    def warnings(self) -> list[str]:
        names = [self.layout.channels[column] for column in sorted(self._hold.failed)]
        causes = [f"The input has had NaN or infinity in {listing(names)}."] * bool(names)
        causes += ["All electrodes repeat their last values."] * self._stall.stalled
        return [
            f"{cause} The streams that read auxiliary are flagged invalid at such times."
            for cause in causes
        ]
