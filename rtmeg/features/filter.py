"""`filter`: causal Butterworth filters and notches."""

from typing import Literal, Self

import mne
import numpy as np
from pydantic import Field, model_validator

from rtmeg.config.base import Frequency, problem
from rtmeg.config.stream import Stream
from rtmeg.core import filters
from rtmeg.core.stage import Context, Method
from rtmeg.core.temporal import LinearStage, below_nyquist
from rtmeg.errors import RtmegError
from rtmeg.geometry.records import Changes


class Filter(Stream):
    """A causal Butterworth filter and notches. Give both edges for a band-pass."""

    method: Literal["filter"]
    highpass_hz: Frequency | None = None
    """Lower edge."""
    lowpass_hz: Frequency | None = None
    """Upper edge."""
    band_hz: tuple[Frequency, Frequency] | None = None
    """Both edges at once."""
    order: int = Field(4, ge=1, le=12)
    """Order of each edge."""
    notch_hz: Frequency | None = None
    """Line frequency."""
    harmonics: int = Field(3, ge=1, le=50)
    """Multiples of the line frequency to remove, itself included, up to half the rate."""
    notch_width_hz: Frequency = 2
    """Width of each notch."""

    @property
    def edges_hz(self) -> tuple[float | None, float | None]:
        return self.band_hz or (self.highpass_hz, self.lowpass_hz)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.edges_hz
        if self.band_hz and (self.highpass_hz or self.lowpass_hz):
            raise problem("band_hz", "give either band_hz, or highpass_hz and lowpass_hz.")
        if not (low or high or self.notch_hz):
            raise problem("", "set highpass_hz, lowpass_hz, band_hz or notch_hz.")
        if low and high and low >= high:
            key = "band_hz" if self.band_hz else "highpass_hz"
            raise problem(key, "the lower edge must lie below the upper edge.")
        return self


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
        self._edges = low or 0, high or np.inf

    def changes(self, info: mne.Info, method: str) -> Changes:
        low, high = self._edges
        return {"highpass": max(info["highpass"], low), "lowpass": min(info["lowpass"], high)}


METHOD = Method(Filter, FilterStage)
