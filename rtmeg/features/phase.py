"""`phase`: the present phase of a rhythm."""

from typing import Literal

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.stream import Band
from rtmeg.core import filters
from rtmeg.core.stage import Context, Method
from rtmeg.core.temporal import LinearStage, TemporalStage, below_nyquist, feature_layout
from rtmeg.features.connectivity import coupling_measures

TRACKING_S = 0.5
"""Time over which `phase` measures the rhythm's frequency."""


class Phase(Band):
    """Phase of a rhythm in radians, 0 at the peak of a cosine, with the filter's lag removed."""

    method: Literal["phase"]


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
        self._lags += sum(s.phase_shift(freqs) for s in context.above if isinstance(s, LinearStage))
        self._last = np.zeros((1, len(source.channels)), complex)
        delay = filters.group_delay(sos, (low + high) / 2, source.sfreq)
        super().__init__(context, delay)
        self._running = (self._band,)
        self.layout = feature_layout(self.layout, source.channels, ("rad",) * len(source.channels))

    def transform(self, samples: Array) -> Array:
        z = self._band(samples)
        turns = z * np.concatenate([self._last, z[:-1]]).conj()
        self._last = z[-1:]
        step = np.angle(self._mean(turns / (abs(turns) + coupling_measures.TINY) ** 0.5))
        phase: Array = np.angle(z * np.exp(-1j * np.interp(step, self._steps, self._lags)))
        return phase


METHOD = Method(Phase, PhaseStage)
