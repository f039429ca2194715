"""Hold blocks back."""

from collections import deque

from rtmeg.core.block import GAP, SampleBlock, joined


class DelayLine:
    """Gives each block out once `delay` later samples have come, with its timestamps and flags."""

    def __init__(self, delay: int) -> None:
        self._delay = delay
        self._blocks: deque[SampleBlock] = deque()
        self._held = 0

    def add(self, block: SampleBlock) -> None:
        self._blocks.append(block)
        self._held += len(block.data)

    def take(self, everything: bool = False) -> SampleBlock | None:
        """What is due, or the oldest of `everything`, up to the next gap or change of flags."""
        due: list[SampleBlock] = []
        while self._blocks and (
            everything or self._held - len(self._blocks[0].data) >= self._delay
        ):
            block = self._blocks[0]
            if due and (block.lost or GAP in block.flags or block.flags != due[0].flags):
                break
            due.append(self._blocks.popleft())
            self._held -= len(block.data)
        return joined(due) if due else None
