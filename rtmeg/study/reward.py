"""`reward`: a threshold on a feature, and the rewards for passing it."""

from collections import deque
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg.arrays import Array
from rtmeg.config.base import Text, problem
from rtmeg.config.stream import Stream
from rtmeg.core import filters
from rtmeg.core.abilities import Refittable, Resettable
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method, Report
from rtmeg.core.temporal import feature_layout, one_channel
from rtmeg.errors import RtmegError
from rtmeg.study.baseline_values import BaselineValues
from rtmeg.study.frames import REWARD_CHANNELS

TICK_S, TICKS = 0.05, 10
"""The value is noted at each tick, and the threshold is renewed after so many."""
LEAST_S = 2.0
"""Less says too little of the value's spread."""
SPAN = 5.0
"""Standard deviations from an empty bar to a full one."""
STEADY_S = 0.25
"""A rhythm's amplitude that is averaged for less crosses its median several times a second."""


class Reward(Stream):
    """Compares one channel of a feature with a threshold. It holds while blocks are flagged."""

    method: Literal["reward"]
    channel: Text | None = None
    """The channel to reward; needed if there are several."""
    direction: Literal["up", "down"] = "up"
    """Reward values above the threshold, or below it."""
    rule: Literal["fixed", "percentile", "staircase", "baseline"] = "percentile"
    """The threshold stays, follows the recent values, moves by steps, or stays where the values of
    the feature's baseline put it."""
    level: float | None = None
    """The fixed threshold, or the first one, in the feature's unit."""
    share: float = Field(0.5, gt=0, lt=1)
    """The share of the time that the other rules let the value pass."""
    window_s: float = Field(30, ge=LEAST_S, le=600)
    """The recent values that give the percentile and the standard deviation."""
    step: float = Field(0.1, gt=0, le=2)
    """One step of the staircase, in standard deviations."""
    step_s: float = Field(5, ge=0.5, le=600)
    """The time between two steps."""
    dwell_s: float = Field(0.5, ge=0.01, le=60)
    """The value earns one reward each time that it has passed for this long without a break."""
    smoothing_s: float | None = Field(None, ge=0, le=10)
    """The mean delay of the average that is compared with the threshold; default: what the
    feature's own delay lacks of 0.25 s. `value` and `level` are not averaged."""
    hysteresis: float = Field(0.2, ge=0, le=2)
    """Success begins this far beyond the threshold, and ends as far short of it, in standard
    deviations of that average."""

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
        name = one_channel(settings.channel, source.channels, settings.source)
        self._column, self._sign = (
            source.channels.index(name),
            1 if settings.direction == "up" else -1,
        )
        unit = source.units[self._column]
        self.layout = feature_layout(source, REWARD_CHANNELS, (unit, unit, "", "", ""))
        self._tick, self._dwell = (
            max(1, round(s * source.sfreq)) for s in (TICK_S, settings.dwell_s)
        )
        self._values: deque[Array] = deque(
            maxlen=round(settings.window_s * source.sfreq / self._tick)
        )
        lacking_s = max(0, STEADY_S - source.delay_s)
        smoothing_s = lacking_s if settings.smoothing_s is None else settings.smoothing_s
        sos = filters.exponential(smoothing_s, source.sfreq, 2)
        self._smoother = filters.Running(sos)
        self._baseline: BaselineValues | None = None
        if settings.rule == "baseline":
            self._baseline = BaselineValues(context.above, self._column, sos, self._tick)
        self.reset()

    def reset(self) -> None:
        self._values.clear()
        self._smoother.restart()
        self._threshold, self._spread, self._margin = self._settings.level, 0.0, 0.0
        self._position = self._run = self._passed = self._judged = 0
        self._was_frozen, self._seeking = self.frozen, False
        self._take_baseline()
        self._row = np.array([0, self._threshold or 0, 0.5, 0, 0.0])

    def _take_baseline(self) -> None:
        if self._baseline and (values := self._baseline.values) is not None:
            self._threshold, self._seeking = self._measure(values), False

    def succeed(self, old: Refittable) -> None:
        super().succeed(old)
        self._seeking = self.frozen  # until it has a threshold and a scale to hold

    def process(self, block: SampleBlock) -> SampleBlock:
        if self._baseline and self._baseline.add(block):
            self._take_baseline()
        if block.flags or self.frozen != self._was_frozen:  # either ends the dwell
            self._run, self._was_frozen = 0, self.frozen
        if block.flags:
            held = np.tile(self._row, (len(block.data), 1))
            return block.carrying(held, block.flags, self.revision)
        values, parts = block.data[:, [self._column]], []
        pairs = np.hstack([values, self._smoother(values)])
        ticks = range(self._tick - self._position % self._tick, len(pairs), self._tick)
        for start, stop in pairwise([0, *ticks, len(pairs)]):
            parts.append(self._compare(*pairs[start:stop].T))
            if self._seeking or not self.frozen:
                self._position += stop - start
                if self._position % self._tick == 0:
                    self._adapt(pairs[stop - 1].copy())
        return block.carrying(np.concatenate(parts), block.flags, self.revision)

    def _compare(self, values: Array, smoothed: Array) -> Array:
        threshold = values if self._threshold is None else self._threshold
        excess, counts = self._sign * (values - threshold), np.arange(1, len(values) + 1)
        lead = self._sign * (smoothed - threshold) * (self._threshold is not None)
        clear = (lead > self._margin) | (lead <= -self._margin)
        passing = np.r_[self._row[3] > 0, lead > 0][np.maximum.accumulate(clear * counts)]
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

    def _measure(self, pairs: Array) -> float:
        """Take the scales from these plain and smoothed values, and give their percentile."""
        self._spread, steady = pairs.std(0).tolist()
        self._margin, ordered = self._settings.hysteresis * steady, np.sort(pairs[:, 1])
        return float(ordered[:: -self._sign][int(self._settings.share * len(ordered))])

    def _adapt(self, pair: Array) -> None:
        settings, sfreq = self._settings, self.layout.sfreq
        if self._baseline and self._baseline.values is not None:
            return
        self._values.append(pair)
        enough = len(self._values) >= int(LEAST_S * sfreq / self._tick)
        if self._position % (TICKS * self._tick) or not enough or not self._values:
            return
        percentile, self._seeking = self._measure(np.array(self._values)), False
        if settings.rule in ("percentile", "baseline") or self._threshold is None:
            self._threshold = percentile
        elif settings.rule == "staircase" and self._judged >= settings.step_s * sfreq:
            harder = np.sign(self._passed / self._judged - settings.share)
            self._threshold += float(self._sign * harder * settings.step * self._spread)
            self._passed = self._judged = 0

    def report(self) -> Report:
        report = RewardReport(threshold=self._threshold, rewards=int(self._row[4]))
        if self._baseline and self._baseline.values is None and self._values and not self.frozen:
            return report.warning(
                "Its threshold follows the recent values until a baseline is taken. A baseline "
                "from a file holds no percentiles."
            )
        return report


METHOD = Method(Reward, RewardStage, RewardReport)
