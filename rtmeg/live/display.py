"""The last seconds of every stream, kept while a dashboard is open."""

import time
from collections import deque
from collections.abc import Mapping

from rtmeg.core.block import SampleBlock

SPAN_S = 6.0
IDLE_S = 3.0
"""Nothing is kept once no page has asked for this long."""
MARKERS = 200
"""The latest are kept, with their timestamps."""


def _length(blocks: Mapping[str, SampleBlock]) -> int:
    return len(blocks["raw"].timestamps) if "raw" in blocks else 0


class Display:
    """The block path only leaves references here; the work is done when a page asks."""

    def __init__(self) -> None:
        self._blocks: deque[Mapping[str, SampleBlock]] = deque()
        self.markers: deque[tuple[float, str]] = deque(maxlen=MARKERS)
        self._count = 0
        self._most = 0.0
        self._asked = -IDLE_S

    def add(self, blocks: Mapping[str, SampleBlock]) -> None:
        if time.monotonic() - self._asked < IDLE_S:
            self._blocks.append(blocks)
            self._count += _length(blocks)
            while self._count > self._most and self._blocks:
                self._count -= _length(self._blocks.popleft())
        elif self._blocks:
            self._blocks.clear()
            self._count = 0

    def snapshot(self, sfreq: float) -> list[Mapping[str, SampleBlock]]:
        self._asked, self._most = time.monotonic(), SPAN_S * sfreq
        return list(self._blocks)
