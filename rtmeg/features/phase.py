"""`phase`: the present phase of a rhythm."""

from typing import Literal

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.config.stream import Band
from rtmeg.core.stage import Context, Method
from rtmeg.core.temporal import feature_layout
from rtmeg.features.envelope.analytic import AnalyticStage, undelayed


class Phase(Band):
    """Phase of a rhythm in radians, 0 at the peak of a cosine, with the filters' lag removed."""

    method: Literal["phase"]
    window_s: float = Field(30, ge=5, le=600)
    """The filter adapts to the spectrum of this much data, until it is frozen."""


class PhaseStage(AnalyticStage):
    def __init__(self, settings: Phase, context: Context) -> None:
        super().__init__(context, settings.band_hz, settings.window_s, undelayed(context))
        channels = context.source.channels
        self.layout = feature_layout(self.layout, channels, ("rad",) * len(channels))

    def transform(self, samples: Array) -> Array:
        return np.asarray(np.angle(self.analytic(samples)))


METHOD = Method(Phase, PhaseStage)
