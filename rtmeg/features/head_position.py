"""`head_position`: where the head is."""

from typing import Literal

import numpy as np

from rtmeg.config.stream import Stream
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method, Report, Stage
from rtmeg.geometry.tracking.position import position_layout


class HeadPosition(Stream):
    """The last good head position, at the rate of the stream that it reads."""

    method: Literal["head_position"]


class HeadPositionStage(Stage):
    def __init__(self, settings: HeadPosition, context: Context) -> None:
        self._head = context.head
        self.layout = position_layout(len(self._head.row), context.source.sfreq)

    def process(self, block: SampleBlock) -> SampleBlock:
        rows = np.tile(self._head.row, (len(block.data), 1))
        return block.carrying(rows, block.flags, self.revision)

    def report(self) -> Report:
        if self._head.tracking:
            return Report()
        return Report().warning("It never changes, as head.tracking is off.")


METHOD = Method(HeadPosition, HeadPositionStage)
