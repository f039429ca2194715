"""`power`, `phase` and `connectivity`."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.config.streams import Connectivity, Phase, Power
from rtmeg.engine.baseline import Scorer, read_baseline
from rtmeg.engine.block import UNRELIABLE, WARMING_UP, Block, Layout
from rtmeg.engine.stages.base import Context
from rtmeg.engine.stages.temporal import TemporalStage, below_nyquist
from rtmeg.errors import RtmegError
from rtmeg.methods import connectivity, filters

TRACKING_S = 0.5
"""Time over which `phase` measures the rhythm's frequency."""


def _features(layout: Layout, channels: tuple[str, ...], units: tuple[str, ...]) -> Layout:
    types = ("misc",) * len(channels)
    return replace(layout, kind="feature", channels=channels, types=types, units=units)


class PowerStage(TemporalStage):
    def __init__(self, settings: Power, context: Context) -> None:
        source, (low, high) = context.source, settings.band_hz
        below_nyquist(high, source.sfreq, "band_hz")
        sos = filters.butterworth(low, high, 3, source.sfreq)
        self._band = filters.Running(sos)
        self._mean = filters.Running(filters.exponential(settings.smoothing_s, source.sfreq, 2))
        delay = filters.group_delay(sos, np.sqrt(low * high), source.sfreq) + settings.smoothing_s
        super().__init__(context, delay, self._band)
        units = tuple("" if settings.zscore or not u else f"({u})^2" for u in source.units)
        self.layout = _features(self.layout, source.channels, units)
        self.scorer = Scorer(source.channels, settings.band_hz, source.sfreq, settings.zscore)
        if settings.baseline:
            self.scorer.adopt(read_baseline(settings.baseline, "baseline"), "baseline")

    def _transform(self, samples: Array) -> Array:
        return self._mean(self._band(samples) ** 2)

    def _finish(self, block: Block) -> Block:
        return self.scorer(block)

    def report(self) -> dict[str, Any]:
        return self.scorer.report()


class PhaseStage(TemporalStage):
    """Lag depends on frequency, so that of all filters is removed at the measured frequency."""

    def __init__(self, settings: Phase, context: Context) -> None:
        source, (low, high) = context.source, settings.band_hz
        below_nyquist(high, source.sfreq, "band_hz")
        sos = filters.analytic(low, high, source.sfreq)
        self._band = filters.Running(sos)
        self._mean = filters.Running(filters.exponential(TRACKING_S, source.sfreq, 2), True)
        freqs = np.linspace(low, high, 65)
        self._steps = 2 * np.pi * freqs / source.sfreq
        self._lags = np.unwrap(np.angle(filters.response(sos, freqs, source.sfreq)))
        self._lags += sum(stage.phase_shift(freqs) for stage in context.above)
        self._last = np.zeros((1, len(source.channels)), complex)
        delay = filters.group_delay(sos, (low + high) / 2, source.sfreq)
        super().__init__(context, delay, self._band)
        self.layout = _features(self.layout, source.channels, ("rad",) * len(source.channels))

    def _transform(self, samples: Array) -> Array:
        z = self._band(samples)
        turns = z * np.concatenate([self._last, z[:-1]]).conj()
        self._last = z[-1:]
        step = np.angle(self._mean(turns / (abs(turns) + connectivity.TINY) ** 0.5))
        phase: Array = np.angle(z * np.exp(-1j * np.interp(step, self._steps, self._lags)))
        return phase


class ConnectivityStage(TemporalStage):
    def __init__(self, settings: Connectivity, context: Context) -> None:
        source, (low, high) = context.source, settings.band_hz
        below_nyquist(high, source.sfreq, "band_hz")
        if not 2 <= len(source.channels) <= limits.CONNECTED_CHANNELS:
            message = f"connectivity takes 2 to {limits.CONNECTED_CHANNELS} channels, not"
            raise RtmegError(f"{message} {len(source.channels)}. Read from regions.", "from")
        sos = filters.analytic(low, high, source.sfreq)
        self._measure = settings.measure
        self._band = filters.Running(sos)
        self._sums = filters.Running(filters.exponential(settings.window_s, source.sfreq), True)
        self._window = settings.window_s * source.sfreq
        self._seen = 0
        delay = filters.group_delay(sos, (low + high) / 2, source.sfreq)
        super().__init__(context, delay, self._band)
        pairs = tuple(f"{a}~{b}" for a, b in combinations(source.channels, 2))
        layout = _features(self.layout, pairs, ("",) * len(pairs))
        self.layout = replace(layout, delay_s=layout.delay_s + settings.window_s)
        self._last = np.zeros(len(pairs))

    def _transform(self, samples: Array) -> Array:
        return self._band(samples)

    def _finish(self, block: Block) -> Block:
        """Artifact would couple all channels for a whole window, so the value rests meanwhile."""
        if block.flags & UNRELIABLE:
            return block._replace(data=np.tile(self._last, (len(block.data), 1)))
        young = {WARMING_UP} if self._seen < self._window else set()
        values = connectivity.coupling(self._measure, block.data, self._average)
        self._last = values[-1]
        return block._replace(data=values, flags=block.flags | young)

    def _average(self, values: Array) -> Array:
        """An exponential average over the samples seen so far."""
        seen = self._seen + np.arange(1, len(values) + 1)[:, None]
        self._seen += len(values)
        mean: Array = self._sums(values) / (1 - (self._window / (1 + self._window)) ** seen)
        return mean
