"""The events on a trigger channel: one for each pulse, with its settled code.

It reads block by block, and gives the same events however the samples are cut into blocks.
docs/triggers.md has the rules.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.filters import held

SKEW_S = 0.002
"""The lines of a port change within this time of each other, or within one sample."""
OVERLAP_S = 1.0
"""Bits that join a code and leave it again within this time are a pulse of their own."""
LISTEN_S, LISTEN_SAMPLES = 0.1, 20
"""The first samples tell an analogue line, whose noise keeps changing it, from a digital one."""
ROUNDING = 1e-6
"""A whole number that was stored with a calibration, in single precision, is off by less."""
SWING = 0.8
"""An analogue pulse rises at least this far: in volts, the most that TTL takes for low."""
NOISE_SWING, RINGING = 10.0, 1 / 6
"""It also exceeds so many times the line's noise, and this share of the highest pulse so far."""
RISE_S = 0.02
"""An analogue pulse has reached its height after this long."""
SAME_LEVEL = 0.08
"""Pulses whose heights differ by less than this share have the same code."""
BYTES = tuple(0xFF << shift for shift in range(0, 32, 8))


@dataclass
class TriggerEvent:
    onset: float
    """The timestamp of its first sample."""
    code: int
    end: float | None = None
    """That of the first sample after it, once that has come."""


class Level(NamedTuple):
    code: int
    since: float


class TriggerReader:
    """With a `mask`, only its bits count. A code that is up at the start is no event."""

    def __init__(self, sfreq: float, mask: int | None = None) -> None:
        self._sfreq = sfreq
        self._digital = DigitalLine(sfreq, mask)
        self._analogue: AnalogueLine | None = None
        self._first: list[tuple[Array, Array]] | None = []
        self._last = np.zeros(1)

    @property
    def overlaps(self) -> int:
        """How often bits joined a code that was up, so that a mask may be needed."""
        return self._digital.overlaps

    def __call__(self, values: Array, timestamps: Array) -> list[TriggerEvent]:
        """The events that these samples make certain. They may have begun earlier."""
        if not (finite := abs(values) < 2.0**53).all():
            values = held(values[:, None], finite[:, None], self._last)[:, 0]
        self._last, whole = values[-1:], np.round(values)
        values = np.where(abs(values - whole) <= ROUNDING * abs(whole), whole, values)
        if self._first is None:
            return self._read(values, timestamps)
        self._first.append((values, timestamps))
        return self._begin() if sum(len(x) for x, _ in self._first) >= self._listened else []

    def finish(self) -> list[TriggerEvent]:
        """Those that are still in doubt at the end of a recording."""
        events = self._begin() if self._first else []
        return events + (self._analogue or self._digital).finish()

    @property
    def _listened(self) -> int:
        return max(LISTEN_SAMPLES, round(LISTEN_S * self._sfreq))

    def _begin(self) -> list[TriggerEvent]:
        values, timestamps = map(np.concatenate, zip(*self._first or (), strict=True))
        self._first, first = None, values[: self._listened]
        restless = np.count_nonzero(np.diff(first)) > max(len(first), LISTEN_SAMPLES) / 2
        if restless or first[0] % 1:
            noise = float(np.median(abs(np.diff(first)))) if restless else 0
            rest = float(np.median(abs(first[: LISTEN_SAMPLES // 4])))
            self._analogue = AnalogueLine(self._sfreq, self._digital.mask, rest, noise)
        return self._read(values, timestamps)

    def _read(self, values: Array, timestamps: Array) -> list[TriggerEvent]:
        if self._analogue:
            return self._analogue(values, timestamps)
        if not (fractions := values % 1).any():
            return self._digital(values, timestamps)
        at = int(np.flatnonzero(fractions)[0])  # a line without noise shows its volts only now
        events = self._digital(values[:at], timestamps[:at]) + self._digital.finish()
        self._analogue = AnalogueLine(self._sfreq, self._digital.mask, abs(self._digital.code), 0)
        return events + self._analogue(values[at:], timestamps[at:])


class DigitalLine:
    """Whole numbers, each bit of which is a wire."""

    def __init__(self, sfreq: float, mask: int | None) -> None:
        self.mask, self.overlaps = mask, 0
        self._skew, self._overlap = max(1, int(SKEW_S * sfreq)), OVERLAP_S * sfreq
        self._now: Level | None = None
        self._count = 0
        """Samples for which it has held."""
        self.code = 0
        """The last one that settled."""
        self._rest = self._lasted = 0
        """The first code, until 0 comes; and the samples for which the last settled one held."""
        self._passing: list[Level] = []
        """Those since then that did not."""
        self._up: list[tuple[int, TriggerEvent | None]] = []
        """The bits of each pulse that is up."""
        self._joined: tuple[int, Level] | None = None
        """A code, and what it became when further bits joined it, while that is undecided."""
        self._events: list[TriggerEvent] = []

    def __call__(self, values: Array, timestamps: Array) -> list[TriggerEvent]:
        if not len(values):
            return []
        codes = values.astype(np.int64) & (self.mask or -1)
        if self._now is None:
            self.code = self._rest = int(codes[0])
            self._now, self._up = Level(self.code, float(timestamps[0])), [(self.code, None)]
            self._count = self._skew + 1
        starts = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist()]
        for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
            if (code := int(codes[start])) != self._now.code:
                if self._count <= self._skew and self._now.code:
                    self._passing.append(self._now)
                else:
                    self._lasted = self._count
                self._now, self._count = Level(code, float(timestamps[start])), 0
            self._count += stop - start
            if self._count > self._skew or not code:
                self._settle(self._now)
            if self._joined and self._count > self._overlap:
                self._replace(self._joined[1])
        return self._taken()

    def finish(self) -> list[TriggerEvent]:
        if self._now:
            self._settle(self._now)
        if self._joined:
            self._replace(self._joined[1])
        return self._taken()

    def _taken(self) -> list[TriggerEvent]:
        events, self._events = self._events, []
        return events

    def _settle(self, level: Level) -> None:
        """What passed on the way to another code was skew, but on the way back a brief pulse."""
        if self._passing:
            peak = max(self._passing, key=lambda each: each.code.bit_count())
            self._passing = []
            if level.code in (0, self.code) and peak.code & ~self.code:
                self._step(peak)
        if level.code != self.code:
            self._step(level)

    def _step(self, level: Level) -> None:
        before, self.code = self.code, level.code
        if self._joined:
            (under, joined), self._joined = self._joined, None
            returned, added = level.code == under, joined.code & ~under
            self._open(added, joined.since, added if returned else joined.code)
        staying = sum(bits for bits, _ in self._up if bits & level.code == bits)
        added = level.code & ~staying
        whole = before & level.code == staying  # no pulse has lost only some of its bits
        apart = not any(staying & byte and added & byte for byte in BYTES)
        self._rest *= bool(level.code)
        if level.code == self._rest and not before & ~self._rest and self._lasted <= self._overlap:
            self._close(level.since, -1)  # wires that rest high, and have dipped
            self._up = [(level.code, None)]
        elif not added or apart:
            self._close(level.since, ~staying)
            if added:
                self._open(added, level.since, added)
        elif whole and staying == before:
            self._joined = before, level
            self.overlaps += 1
        else:
            self._replace(level)

    def _replace(self, level: Level) -> None:
        """A new code takes the place of all that were up."""
        self._joined = None
        self._close(level.since, -1)
        self._open(level.code, level.since, level.code)

    def _open(self, bits: int, onset: float, code: int) -> None:
        self._events.append(event := TriggerEvent(onset, code))
        self._up.append((bits, event))

    def _close(self, end: float, gone: int) -> None:
        for bits, event in self._up:
            if event and bits & gone:
                event.end = end
        self._up = [each for each in self._up if each[0] and not each[0] & gone]


class AnalogueLine:
    """A noisy voltage. A pulse's code is its height, rounded, and its onset is at half that."""

    def __init__(self, sfreq: float, mask: int | None, rest: float, noise: float) -> None:
        self._mask, self._rest = mask or -1, rest
        self._swing, self._rise = max(SWING, NOISE_SWING * noise), max(2, round(RISE_S * sfreq))
        self._codes: dict[float, int] = {}
        """By the heights that have been seen."""
        self._rising: list[tuple[float, float]] = []
        """The first samples of a pulse, with their timestamps."""
        self._high: TriggerEvent | None = None
        self._height = 0.0

    def __call__(self, values: Array, timestamps: Array) -> list[TriggerEvent]:
        sizes, events, at = abs(values), [], 0
        while at < len(sizes):
            above = sizes[at:] - self._rest
            if self._rising:
                self._rising.append((float(above[0]), float(timestamps[at])))
                highest = max(size for size, _ in self._rising)
                if (fallen := above[0] < highest / 3) or len(self._rising) > self._rise:
                    events += self.finish()
                    at -= bool(fallen)  # the same sample ends the pulse
                at += 1
                continue
            crossed = above < self._height / 3 if self._high else abs(above) > self._swing
            if not crossed.any():
                break
            at += int(crossed.argmax())
            if self._high:
                self._high.end, self._high = float(timestamps[at]), None
            elif sizes[at] < self._rest:  # the samples began within a pulse
                self._rest = float(sizes[at])
            else:
                self._rising = [(float(sizes[at] - self._rest), float(timestamps[at]))]
            at += 1
        return events

    def finish(self) -> list[TriggerEvent]:
        """The pulse that is rising, if any."""
        if not self._rising:
            return []
        (sizes, timestamps), self._rising = np.transpose(self._rising), []
        self._height = height = float(np.median(sizes[sizes > 0.8 * sizes.max()]))
        self._swing = max(self._swing, RINGING * height)
        same = (code for seen, code in self._codes.items() if abs(height / seen - 1) < SAME_LEVEL)
        if (code := next(same, None)) is None:
            code = self._codes[height] = round(height + self._rest)
        onset = float(timestamps[np.argmax(sizes >= height / 2)])
        self._high = TriggerEvent(onset, code & self._mask)
        return [self._high] if self._high.code else []
