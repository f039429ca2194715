"""`trigger`: a pulse shortly before a rhythm reaches a phase."""

from collections import deque
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.config.base import Text
from rtmeg.config.stream import Band
from rtmeg.core.abilities import Firing, Pulse, Refittable
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method, Report
from rtmeg.core.temporal import feature_layout, one_channel
from rtmeg.features.envelope.analytic import AnalyticStage, undelayed
from rtmeg.features.formula.expression import Reference, evaluate, parse, references
from rtmeg.features.formula.stage import column_of, refuse_unreadable
from rtmeg.features.trigger.hindsight import Hindsight, circular

TICK_S, LEAST_S = 0.05, 2.0
"""The amplitude is noted this often, and has a percentile after so long."""
MINUTE_S = 60.0
RECENT = 100
"""The status gives the phases of so many pulses."""


class Trigger(Band):
    """Fires shortly before a rhythm reaches a phase. It is no safety system for a stimulator."""

    method: Literal["trigger"]
    channel: Text | None = None
    """The rhythm's channel; needed if there are several."""
    phase_deg: float = Field(0, ge=-360, le=360)
    """The phase to aim at: 0 is the peak, 90 the falling flank and 180 the trough."""
    lead_s: float = Field(0, ge=0, le=0.5)
    """It fires this long before that phase. Give the whole delay from a sample to the stimulus."""
    refractory_s: float = Field(1, ge=0.1, le=3600)
    """The least time between two pulses."""
    max_per_minute: int = Field(60, ge=1, le=600)
    """No 60 s hold more pulses than this."""
    amplitude_percentile: float = Field(50, ge=0, lt=100)
    """It fires only while the amplitude is above this percentile of the last `window_s`."""
    when: Annotated[str, Field(max_length=limits.FORMULA_LENGTH)] | None = None
    """It fires only while this formula is above 0, such as `"beta.left < 1"`."""
    max_age_s: float = Field(0.05, gt=0, le=2)
    """It does not fire on a sample that is older than this by the time that it is processed."""
    code: int = Field(1, ge=1, le=255)
    """The value of its markers, and the byte that goes to `publish.serial`."""
    window_s: float = Field(30, ge=5, le=600)
    """The filter adapts to the spectrum of this much data, until it is frozen."""

    joins_key: ClassVar[str] = "when"

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.when is not None:
            refuse_unreadable(self.when, "when")
        return self

    def joins(self) -> tuple[str, ...]:
        named = references(parse(self.when)) if self.when else []
        return (self.source, *(each.stream or self.source for each in named)) if named else ()


class TriggerReport(Report):
    pulses: int
    """Of a `trigger` stream: how often it has fired."""
    late_pulses: int
    """Those that it left out, as their samples were too old."""
    pulse_phase_deg: float | None
    """The mean phase `lead_s` after its last hundred pulses, as known afterwards."""
    pulse_spread_deg: float | None
    """The circular standard deviation of those phases."""


class TriggerStage(AnalyticStage, Firing):
    def __init__(self, settings: Trigger, context: Context) -> None:
        source, band, self._settings = context.source, settings.band_hz, settings
        self._column, self.code = _rhythm(settings, source.channels), settings.code
        super().__init__(
            context, band, settings.window_s, undelayed(context, settings.lead_s), 0, 1
        )
        units = "", "rad", source.units[self._column]
        layout = replace(
            self.layout, delay_s=context.above[0].layout.delay_s if context.above else 0
        )
        self.layout = feature_layout(layout, ("fire", "phase", "amplitude"), units)
        self._when = parse(settings.when) if settings.when else None
        self._columns: dict[Reference, int] = {
            each: column_of(each, settings.source, source.channels, "when")
            for each in (references(self._when) if self._when else ())
        }
        self._hindsight = Hindsight(
            band, source.sfreq, undelayed(context), settings.lead_s, settings.max_age_s
        )
        self._tick = max(1, round(TICK_S * source.sfreq))
        self._amplitudes: deque[float] = deque(maxlen=round(settings.window_s / TICK_S))
        self._fired_s: deque[float] = deque()
        """The times of the last minute's pulses, and of the last one."""
        self._judged: deque[Pulse] = deque(maxlen=RECENT)
        self._phases: deque[float] = deque(maxlen=RECENT)
        self._last_offset, self._count, self._late, self._late_s = np.pi, 0, 0, 0.0
        self._samples = np.zeros((0, 0))

    def succeed(self, old: Refittable) -> None:
        """A change of the config does not reset the limits."""
        super().succeed(old)
        if isinstance(old, TriggerStage):
            now_s = old._position / old.layout.sfreq
            self._fired_s = deque(each - now_s for each in old._fired_s)

    def transform(self, samples: Array) -> Array:
        self._samples, z = samples, self.analytic(samples[:, [self._column]])
        return np.hstack([np.zeros(z.shape), np.angle(z), abs(z)])

    def _finish(self, block: SampleBlock) -> SampleBlock:
        block, out = super()._finish(block), block.data
        first, aim = self._position - len(out), np.radians(self._settings.phase_deg)
        offsets = np.r_[self._last_offset, (out[:, 1] - aim + np.pi) % (2 * np.pi) - np.pi]
        self._last_offset = offsets[-1]
        crossing = (offsets[:-1] < 0) & (offsets[1:] >= 0) & (np.diff(offsets) < np.pi)
        ticks = (first + np.arange(len(out))) % self._tick == 0
        for row in () if block.flags else np.flatnonzero(crossing | ticks).tolist():
            if ticks[row]:
                self._amplitudes.append(out[row, 2])
            if crossing[row] and self._allowed(first + row, row, out[row, 2]):
                out[row, 0] = self._fire(first + row, float(block.timestamps[row]))
        judged = self._hindsight.add(self._samples[:, self._column], not block.flags)
        self._judged += judged
        self._phases += (each.phase_deg for each in judged if each.phase_deg is not None)
        return block

    def _allowed(self, sample: int, row: int, amplitude: float) -> bool:
        settings, fired, now_s = self._settings, self._fired_s, sample / self.layout.sfreq
        if fired and now_s - fired[-1] < settings.refractory_s + 1e-9:
            return False
        while fired and now_s - fired[0] > MINUTE_S:
            fired.popleft()
        if len(fired) >= settings.max_per_minute or len(self._amplitudes) < LEAST_S / TICK_S:
            return False
        with np.errstate(all="ignore"):
            values = self._samples[row]
            if self._when and not evaluate(self._when, lambda at: values[self._columns[at]]) > 0:
                return False
        least = np.percentile(self._amplitudes, settings.amplitude_percentile)
        return bool(amplitude > least * bool(settings.amplitude_percentile))

    def _fire(self, sample: int, timestamp: float) -> bool:
        if not (age_s := self.now() - timestamp) <= self._settings.max_age_s:
            self._late, self._late_s = self._late + 1, age_s
            return False
        self._fired_s.append(sample / self.layout.sfreq)
        aim = self._settings.phase_deg, self._settings.lead_s
        self._hindsight.expect(sample, Pulse(timestamp, age_s, *aim))
        self._count, self._late_s = self._count + 1, 0
        return True

    def judged(self) -> list[Pulse]:
        return [self._judged.popleft() for _ in range(len(self._judged))]

    def report(self) -> Report:
        mean, spread = circular(np.array(self._phases)) if self._phases else (None, None)
        report = TriggerReport(
            pulses=self._count,
            late_pulses=self._late,
            pulse_phase_deg=mean,
            pulse_spread_deg=spread,
        )
        text = (
            "It does not fire, as samples are older than max_age_s when they reach it. Shorten the "
            "sender's blocks, check its clock, and read from streams without a look-ahead."
        )
        return report.warning(text) if self._late_s else report


def _rhythm(settings: Trigger, channels: tuple[str, ...]) -> int:
    """The column of its channel, in the stream that it reads or in those that it joins."""
    prefix = f"{settings.source}." if settings.when else ""
    own = [name.removeprefix(prefix) for name in channels if name.startswith(prefix)]
    return channels.index(prefix + one_channel(settings.channel, own, settings.source))


METHOD = Method(Trigger, TriggerStage, TriggerReport)
