"""The driver for recordings: refits that are deterministic, and honest about time."""

import math
from collections.abc import Iterator

from rtmeg.core.block import SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.job import Result
from rtmeg.geometry.tracking.position import Position

BLOCK_S = 0.01
"""The block length of most LSL bridges."""
TRAVEL_S, FIT_S, FIT_CHANNELS = 0.04, 0.12, 306
"""On one core of a common machine, the service needs the first for any refit, and the second for
a DSSP of so many channels. That part grows with the square of their count."""


def refit_delay_s(channels: int) -> float:
    """A refit takes effect this long after the last sample that it used."""
    return TRAVEL_S + FIT_S * (channels / FIT_CHANNELS) ** 2


class Stepper:
    """Runs each refit at once, but holds its result back as long as a worker would need."""

    def __init__(self, engine: Engine, delay_s: float | None = None) -> None:
        self.engine = engine
        self.block_size = max(1, round(BLOCK_S * engine.sfreq))
        delay_s = refit_delay_s(len(engine.sensors)) if delay_s is None else delay_s
        self._delay = math.ceil(delay_s * engine.sfreq - 1e-9)
        self._result: Result | None = None
        self._ready = 0
        self.position: Position | None = None
        """The head position that the last step measured, if it did."""

    def step(
        self, block: SampleBlock, auxiliary: SampleBlock | None = None
    ) -> dict[str, SampleBlock]:
        engine = self.engine
        if self._result and engine.position >= self._ready:
            engine.install(self._result)
            self._result = None
        blocks = engine.process(block, auxiliary)
        measurement = engine.head_due()  # it takes less than a block's time
        self.position = measurement and engine.install_head(measurement.run())
        if not self._result and (job := engine.due()):
            self._result, self._ready = job.run(), engine.position + self._delay
        return blocks

    def finish(self) -> Iterator[dict[str, SampleBlock]]:
        """What is still held back at the end, cleaned with the last refit."""
        if self._result:
            self.engine.install(self._result)
            self._result = None
        return self.engine.flush()
