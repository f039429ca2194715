"""Blocks of samples, and the description of a stream."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rtmeg.arrays import Array

WARMING_UP = "warming_up"
GAP = "gap"
ONSET = "interference_onset"
REPAIRED = "repaired"
INVALID = "invalid"
RECONFIGURED = "reconfigured"
HEAD_MOVED = "head_moved"
NO_BASELINE = "no_baseline"
NO_MODEL = "no_model"
UNRELIABLE = frozenset({WARMING_UP, ONSET, INVALID})
"""Flags of samples that nothing should learn from."""

Kind = Literal["sensor", "source", "feature", "trigger", "auxiliary", "marker"]


class SampleBlock(NamedTuple):
    """Consecutive samples of one stream. Nobody writes to a block's arrays."""

    data: Array
    """(samples, channels), in SI units."""
    timestamps: Array
    flags: frozenset[str] = frozenset()
    lost: int = 0
    """Input samples that are missing just before this block."""
    revision: int = 0

    def carrying(self, data: Array, flags: frozenset[str], revision: int = 0) -> "SampleBlock":
        """The block that a stage makes of this one."""
        return SampleBlock(data, self.timestamps, flags, self.lost, revision)


def joined(blocks: Sequence[SampleBlock]) -> SampleBlock:
    """With the flags of the first."""
    data, timestamps = (np.concatenate([block[part] for block in blocks]) for part in (0, 1))
    return blocks[0]._replace(data=data, timestamps=timestamps)


@dataclass(frozen=True)
class Layout:
    """What a stream holds."""

    kind: Kind
    channels: tuple[str, ...]
    types: tuple[str, ...]
    """MNE's channel types."""
    units: tuple[str, ...]
    sfreq: float
    delay_s: float = 0.0
    """Group delay of all the filters between the input and this stream."""
