"""`decimate`: a lower rate."""

from dataclasses import replace
from typing import Literal

import mne
from pydantic import Field

from rtmeg.config.stream import Stream
from rtmeg.core import filters
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method
from rtmeg.core.temporal import LinearStage
from rtmeg.errors import RtmegError
from rtmeg.geometry.records import Changes


class Decimate(Stream):
    """Every n-th sample, after an anti-alias filter."""

    method: Literal["decimate"]
    factor: int = Field(ge=2, le=1000)
    """Input samples for each output sample."""


class DecimateStage(LinearStage):
    def __init__(self, settings: Decimate, context: Context) -> None:
        if "rad" in context.source.units:
            message = "a phase wraps around, so it cannot be filtered. Decimate before the phase."
            raise RtmegError(message, "from")
        self._factor, sfreq = settings.factor, context.source.sfreq
        sos = filters.anti_alias(self._factor)
        delay = filters.group_delay(sos, 0.05 * sfreq / self._factor, sfreq)
        super().__init__(context, sos, delay)
        self.layout = replace(self.layout, sfreq=sfreq / self._factor)
        self._flags: frozenset[str] = frozenset()
        self._lost = 0

    def changes(self, info: mne.Info, method: str) -> Changes:
        sfreq = self.layout.sfreq
        return {"sfreq": sfreq, "lowpass": min(info["lowpass"], filters.FLAT_SHARE * sfreq)}

    def _finish(self, block: SampleBlock) -> SampleBlock | None:
        kept = slice((len(block.data) - self._position) % self._factor, None, self._factor)
        self._flags |= block.flags
        self._lost += block.lost
        if not len(block.data[kept]):
            return None
        out = SampleBlock(
            block.data[kept], block.timestamps[kept], self._flags, self._lost, self.revision
        )
        self._flags, self._lost = frozenset(), 0
        return out


METHOD = Method(Decimate, DecimateStage)
