"""`reward`: a threshold on a feature, and the rewards for passing it."""

from collections import deque
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg.arrays import Array
from rtmeg.config.base import Text, problem
from rtmeg.config.stream import Stream
from rtmeg.core.abilities import Refittable, Resettable
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method, Report
from rtmeg.core.temporal import feature_layout
from rtmeg.errors import RtmegError, suggest
from rtmeg.study.frames import REWARD_CHANNELS

TICK_S, TICKS = 0.05, 10
"""The value is noted at each tick, and the threshold is renewed after so many."""
LEAST_S = 2.0
"""Less says too little of the value's spread."""
SPAN = 5.0
"""Standard deviations from an empty bar to a full one."""


class Reward(Stream):
    """Compares one channel of a feature with a threshold. It holds while blocks are flagged."""

    method: Literal["reward"]
    channel: Text | None = None
    """The channel to reward; needed if there are several."""
    direction: Literal["up", "down"] = "up"
    """Reward values above the threshold, or below it."""
    rule: Literal["fixed", "percentile", "staircase"] = "percentile"
    """The threshold stays, follows the recent values, or moves by steps."""
    level: float | None = None
    """The fixed threshold, or the first one, in the feature's unit."""
    share: float = Field(0.5, gt=0, lt=1)
    """The share of the time that the other two rules let the value pass."""
    window_s: float = Field(30, ge=LEAST_S, le=600)
    """The recent values that give the percentile and the standard deviation."""
    step: float = Field(0.1, gt=0, le=2)
    """One step of the staircase, in standard deviations."""
    step_s: float = Field(5, ge=0.5, le=600)
    """The time between two steps."""
    dwell_s: float = Field(0.5, ge=0.01, le=60)
    """The value earns one reward each time that it has passed for this long without a break."""

    @model_validator(mode="after")
    def _level_given(self) -> Self:
        if self.rule == "fixed" and self.level is None:
            raise problem("level", 'is needed with rule = "fixed". Give the threshold.')
        return self


class RewardReport(Report):
    threshold: float | None
    """Of a `reward` stream, in its feature's unit."""
    rewards: int


class RewardStage(Refittable, Resettable):
    def __init__(self, settings: Reward, context: Context) -> None:
        source, self._settings = context.source, settings
        if source.kind != "feature":
            raise RtmegError("must be a feature, such as an envelope. Read from one.", "from")
        name = settings.channel or (source.channels[0] if len(source.channels) == 1 else "")
        if name not in source.channels:
            cause = f"'{settings.source}' has no channel '{name}'." if name else "is needed."
            raise RtmegError(f"{cause} {suggest(name, source.channels)}", "channel")
        self._column, self._sign = (
            source.channels.index(name),
            1 if settings.direction == "up" else -1,
        )
        unit = source.units[self._column]
        self.layout = feature_layout(source, REWARD_CHANNELS, (unit, unit, "", "", ""))
        self._tick, self._dwell = (
            max(1, round(s * source.sfreq)) for s in (TICK_S, settings.dwell_s)
        )
        self._values: deque[float] = deque(
            maxlen=round(settings.window_s * source.sfreq / self._tick)
        )
        self.reset()

    def reset(self) -> None:
        self._values.clear()
        self._threshold, self._spread = self._settings.level, 0.0
        self._row = np.array([0, self._threshold or 0, 0.5, 0, 0.0])
        self._position = self._run = self._passed = self._judged = 0
        self._was_frozen, self._seeking = self.frozen, False

    def succeed(self, old: Refittable) -> None:
        super().succeed(old)
        self._seeking = self.frozen  # until it has a threshold and a scale to hold

    def process(self, block: SampleBlock) -> SampleBlock:
        values, parts = block.data[:, self._column], []
        if block.flags or self.frozen != self._was_frozen:  # either ends the dwell
            self._run, self._was_frozen = 0, self.frozen
        if block.flags:
            return block.carrying(np.tile(self._row, (len(values), 1)), block.flags, self.revision)
        ticks = range(self._tick - self._position % self._tick, len(values), self._tick)
        for start, stop in pairwise([0, *ticks, len(values)]):
            parts.append(self._compare(values[start:stop]))
            if self._seeking or not self.frozen:
                self._position += stop - start
                if self._position % self._tick == 0:
                    self._adapt(values[stop - 1])
        return block.carrying(np.concatenate(parts), block.flags, self.revision)

    def _compare(self, values: Array) -> Array:
        threshold = values if self._threshold is None else self._threshold
        excess, counts = self._sign * (values - threshold), np.arange(1, len(values) + 1)
        passing = excess > 0
        runs = counts - np.maximum.accumulate(np.where(passing, -self._run, counts))
        rows = np.empty((len(values), len(REWARD_CHANNELS)))
        rows[:, 0], rows[:, 1], rows[:, 3] = values, threshold, passing
        spread = self._spread or (1.0 if not self.layout.units[0] else np.inf)  # as of a z-score
        rows[:, 2] = np.clip(0.5 + excess / (SPAN * spread), 0, 1)
        rows[:, 4] = self._row[4] + np.cumsum(passing & (runs % self._dwell == 0))
        self._row, self._run = rows[-1].copy(), int(runs[-1])
        if not self.frozen and self._threshold is not None:
            self._passed, self._judged = (
                self._passed + int(passing.sum()),
                self._judged + len(values),
            )
        return rows

    def _adapt(self, value: float) -> None:
        settings, sfreq = self._settings, self.layout.sfreq
        self._values.append(value)
        enough = len(self._values) >= int(LEAST_S * sfreq / self._tick)
        if self._position % (TICKS * self._tick) or not enough or not self._values:
            return
        values = np.sort(self._values)
        self._spread, self._seeking = float(values.std()), False
        if settings.rule == "percentile" or self._threshold is None:
            self._threshold = float(values[:: -self._sign][int(settings.share * len(values))])
        elif settings.rule == "staircase" and self._judged >= settings.step_s * sfreq:
            harder = np.sign(self._passed / self._judged - settings.share)
            self._threshold += float(self._sign * harder * settings.step * self._spread)
            self._passed = self._judged = 0

    def report(self) -> Report:
        return RewardReport(threshold=self._threshold, rewards=int(self._row[4]))


METHOD = Method(Reward, RewardStage, RewardReport)
