"""`filter` and `decimate`, and what all stages with a memory share."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.streams import Decimate, Filter
from rtmeg.engine.block import GAP, UNRELIABLE, WARMING_UP, Block
from rtmeg.engine.stages.base import Context, Stage
from rtmeg.errors import RateError, RtmegError
from rtmeg.methods import filters

SETTLING = 3.0
"""A filter has forgotten its input after about this many times its delay."""


def below_nyquist(freq: float | None, sfreq: float, key: str) -> None:
    if freq and freq >= sfreq / 2:
        raise RateError(f"{freq:g} Hz is not below half the rate of {sfreq:g} Hz. Lower it.", key)


class TemporalStage(Stage):
    """Keeps a flag up for as long as the flagged samples linger in the filters."""

    def __init__(self, context: Context, delay_s: float, *running: filters.Running) -> None:
        source = context.source
        self.layout = replace(source, delay_s=source.delay_s + delay_s)
        self._running = running
        self._settling = round(SETTLING * delay_s * source.sfreq)
        self._position = 0
        self._until = {WARMING_UP: self._settling}

    def process(self, block: Block) -> Block | None:
        start = self._position
        self._position += len(block.data)
        if GAP in block.flags:
            for running in self._running:
                running.restart()
            self._until[WARMING_UP] = start + self._settling
        for flag in block.flags & UNRELIABLE:
            self._until[flag] = self._position + self._settling
        flags = block.flags | {flag for flag, until in self._until.items() if start < until}
        return self._finish(block.carrying(self._transform(block.data), flags, self.revision))

    @abstractmethod
    def _transform(self, samples: Array) -> Array: ...

    def _finish(self, block: Block) -> Block | None:
        return block


class LinearStage(TemporalStage):
    """One filter on every channel."""

    def __init__(self, context: Context, sos: Array, delay_s: float) -> None:
        self._sos, self._sfreq, self._filter = sos, context.source.sfreq, filters.Running(sos)
        super().__init__(context, delay_s, self._filter)

    def phase_shift(self, freqs: Array) -> Array:
        return np.unwrap(np.angle(filters.response(self._sos, freqs, self._sfreq)))

    def _transform(self, samples: Array) -> Array:
        return self._filter(samples)


class FilterStage(LinearStage):
    def __init__(self, settings: Filter, context: Context) -> None:
        sfreq, (low, high) = context.source.sfreq, settings.edges_hz
        below_nyquist(settings.band_hz and settings.band_hz[1], sfreq, "band_hz")
        for key in ("highpass_hz", "lowpass_hz", "notch_hz"):
            below_nyquist(getattr(settings, key), sfreq, key)
        sos = filters.butterworth(low, high, settings.order, sfreq)
        middle = np.sqrt(low * high) if low and high else high / 2 if high else 4 * (low or 1)
        delay = filters.group_delay(sos, min(middle, 0.45 * sfreq), sfreq)
        if line := settings.notch_hz:
            if settings.notch_width_hz >= line:
                raise RtmegError("must be less than notch_hz.", "notch_width_hz")
            notches = filters.notches(line, settings.harmonics, settings.notch_width_hz, sfreq)
            sos = np.vstack([sos, notches])
        super().__init__(context, sos, delay)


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

    def _finish(self, block: Block) -> Block | None:
        kept = slice((len(block.data) - self._position) % self._factor, None, self._factor)
        self._flags |= block.flags
        self._lost += block.lost
        if not len(block.data[kept]):
            return None
        out = Block(
            block.data[kept], block.timestamps[kept], self._flags, self._lost, self.revision
        )
        self._flags, self._lost = frozenset(), 0
        return out
