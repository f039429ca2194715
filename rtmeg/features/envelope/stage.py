"""`envelope`: a rhythm's amplitude, with as little delay as is asked for."""

import math
from collections import deque
from typing import Literal

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.core import filters
from rtmeg.core.abilities import Arrays, Trainable, TrainingJob
from rtmeg.core.block import UNRELIABLE, WARMING_UP, SampleBlock
from rtmeg.core.stage import Context, Method
from rtmeg.core.temporal import below_nyquist, feature_layout
from rtmeg.errors import RtmegError
from rtmeg.features.envelope import cfir
from rtmeg.features.scored import BaselineReport, Scored, ScoredStage, make_scorer

TAPS_PER_CYCLE = 8
"""Of the band's upper edge. Each tap reads the mean of the samples since the one before."""
LOOK_BACK = 2.0
"""Seconds that the filter spans beyond its delay, times the band's width in Hz."""
MOST_TAPS, MOST_CHANNELS = 600, 512
SEGMENT = 8.0
"""Seconds of each spectrum, times that width: eight steps across the band."""


class Envelope(Scored):
    """A rhythm's amplitude now or `delay_s` ago, or its z-score against a baseline."""

    method: Literal["envelope"]
    delay_s: float = Field(0, ge=0, le=2)
    """The amplitude is that of this long ago. A later estimate is more exact."""
    window_s: float = Field(30, ge=5, le=600)
    """The filter adapts to the spectrum of this much data, until it is frozen."""


class EnvelopeStage(ScoredStage, Trainable):
    def __init__(self, settings: Envelope, context: Context) -> None:
        source, (low, high) = context.source, settings.band_hz
        below_nyquist(high, source.sfreq, "band_hz")
        self._settings = settings
        self._step = step = max(1, int(source.sfreq / (TAPS_PER_CYCLE * high)))
        self._rate, span_s = source.sfreq / step, LOOK_BACK / (high - low) + settings.delay_s
        if (count := math.ceil(span_s * self._rate)) > MOST_TAPS:
            raise RtmegError("is too narrow or too high for this delay_s. Widen it.", "band_hz")
        if len(source.channels) > MOST_CHANNELS:
            raise RtmegError(f"has over {MOST_CHANNELS} channels. Read from regions.", "from")
        self._sos = filters.butterworth(low / 8, None, 1, source.sfreq)  # against offsets and drift
        self._highpass = filters.Running(self._sos)
        super().__init__(context, settings.delay_s, memory_s=span_s)
        self._running = (self._highpass,)
        units = tuple("" if settings.zscore else unit for unit in source.units)
        self.layout = feature_layout(self.layout, source.channels, units)
        self.scorer = make_scorer(settings, source)
        self._lags = step * np.arange(count)
        self._inputs = np.zeros((step - 1, len(units)))
        self._means = np.zeros((self._lags[-1], len(units)))
        self._latest = self._means[:0]
        self._rows: deque[Array] = deque(maxlen=round(settings.window_s * self._rate))
        self._segment = round(SEGMENT / (high - low) * self._rate)
        self._fitted = False
        pink = np.linspace(low / 4, self._rate / 2, 100)
        self._taps = self._fit((pink, 1 / pink[:, None])).repeat(len(units), axis=1)

    def _fit(self, known: tuple[Array, Array]) -> Array:
        sfreq, lags = self.layout.sfreq, np.arange(self._step)

        def wanted(freqs: Array) -> Array:
            mean = np.exp(-2j * np.pi * np.outer(freqs, lags) / sfreq).mean(1)
            before = mean * filters.response(self._sos, freqs, sfreq)
            return np.asarray(np.exp(-2j * np.pi * freqs * self._settings.delay_s) / before)

        return cfir.fit_taps(known, self._rate, len(self._lags), self._settings.band_hz, wanted)

    def transform(self, samples: Array) -> Array:
        inputs = np.concatenate([self._inputs, self._highpass(samples)])
        sums, count = np.cumsum(inputs, axis=0), len(samples)
        self._latest = (sums[-count:] - sums[:count] + inputs[:count]) / self._step
        means = np.concatenate([self._means, self._latest])
        self._inputs, self._means = inputs[count:], means[count:]
        past = means[np.arange(len(self._means), len(means))[:, None] - self._lags]
        return np.asarray(abs(np.einsum("ntc,tc->nc", past, self._taps)))

    def _finish(self, block: SampleBlock) -> SampleBlock:
        if not block.flags & UNRELIABLE:
            self._rows.extend(
                self._latest[(len(block.data) - self._position) % self._step :: self._step].copy()
            )
        flags = block.flags if self._fitted else block.flags | {WARMING_UP}
        return self.scorer(block._replace(flags=flags))

    @property
    def ready(self) -> bool:
        return self._fitted

    def training_job(self) -> TrainingJob | None:
        least = min(self._segment // 2, self._rows.maxlen or 0)
        if (self.frozen and self._fitted and not self.forced) or len(self._rows) < least:
            return None
        rows = list(self._rows)
        return lambda bads: self._fit(cfir.spectrum(np.array(rows), self._rate, self._segment))

    def trained(self, outcome: Array) -> None:
        self._install(outcome)

    def _install(self, taps: Array) -> None:
        self._taps, self._fitted = taps, True
        self.revision += 1

    def arrays(self) -> Arrays | None:
        """`real` and `imaginary` are the taps (lags, channels)."""
        return {"real": self._taps.real, "imaginary": self._taps.imag} if self._fitted else None

    def restore(self, arrays: Arrays) -> None:
        if {arrays["real"].shape, arrays["imaginary"].shape} != {self._taps.shape}:
            raise ValueError("its filter is for another band, delay or rate")
        self._install(arrays["real"] + 1j * arrays["imaginary"])


METHOD = Method(Envelope, EnvelopeStage, BaselineReport)
