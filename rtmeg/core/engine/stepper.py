"""The driver for recordings: refits that are deterministic, and honest about time."""

import math
from collections.abc import Iterator

from rtmeg.core.block import SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.job import Result
from rtmeg.geometry.tracking.position import Position

BLOCK_S = 0.01
"""The block length of most LSL bridges."""
REFIT_DELAY_S = 0.16
"""A refit takes effect no sooner than this after the last sample that it used."""


class Stepper:
    """Runs each refit at once, but holds its result back as long as a worker would need."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.block_size = max(1, round(BLOCK_S * engine.sfreq))
        self._delay = math.ceil(REFIT_DELAY_S * engine.sfreq - 1e-9)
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
