"""Keep NaN and infinity out of a stream that is no MEG channel, and so cannot be predicted."""

import numpy as np

from rtmeg.core.block import INVALID, UNRELIABLE, WARMING_UP, SampleBlock
from rtmeg.core.filters import held
from rtmeg.limits import LARGEST


class FiniteHold:
    """Puts each channel's last finite value in their place, and flags the block as `invalid`."""

    def __init__(self, channels: int) -> None:
        self.last = np.zeros(channels)
        self.failed: set[int] = set()
        """The channels that have needed it in a block that was not unreliable anyway."""

    def __call__(self, block: SampleBlock) -> SampleBlock:
        valid = abs(block.data) < LARGEST
        if not valid.all():
            if not block.flags & UNRELIABLE:
                self.failed.update(np.flatnonzero(~valid.all(0)).tolist())
            flags = set() if WARMING_UP in block.flags else {INVALID}  # a ratio begins as 0 / 0
            data = held(block.data, valid, self.last)
            block = block._replace(data=data, flags=block.flags | flags)
        self.last = block.data[-1]
        return block
