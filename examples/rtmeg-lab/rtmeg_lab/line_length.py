"""`line_length`: the mean change from sample to sample (Esteller et al. 2001)."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtmeg.stage import Context, Method, Report, Stream, TemporalStage, feature_layout


class LineLength(Stream):
    """The mean absolute change from sample to sample, in each channel."""

    method: Literal["line_length"]
    window_s: float = Field(0.5, ge=0.01, le=10)
    """The mean is taken over this long."""


class LineLengthReport(Report):
    highest: float


class LineLengthStage(TemporalStage):
    def __init__(self, settings: LineLength, context: Context) -> None:
        super().__init__(context, delay_s=settings.window_s / 2)
        source = context.source
        self.layout = feature_layout(self.layout, source.channels, source.units)
        self._count = max(1, round(settings.window_s * source.sfreq))
        self._past = np.zeros((self._count, len(source.channels)))
        self._highest = 0.0

    def transform(self, samples: NDArray[np.float64]) -> NDArray[np.float64]:
        series = np.vstack([self._past, samples])
        self._past = series[-self._count :]
        sums = np.cumsum(abs(np.diff(series, axis=0, prepend=series[:1])), axis=0)
        means = (sums[self._count :] - sums[: -self._count]) / self._count
        self._highest = float(means[-1].max())
        return np.asarray(means)

    def report(self) -> Report:
        return LineLengthReport(highest=self._highest)


METHOD = Method(LineLength, LineLengthStage)
