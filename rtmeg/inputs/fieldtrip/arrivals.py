"""Timestamps for samples that come with none, from their count and the times of their arrival."""

from collections import deque

import numpy as np

from rtmeg.arrays import Array

WINDOW_S, LEAST_ARRIVALS = 2.0, 3
"""The earliest arrival among these shows the delay that all of them have."""
SLEW = 0.1
"""The period stretches by at most this share, to follow a scanner whose clock is slower."""
PAUSE_S = 0.25
"""Samples that are this much overdue, and half their block's length, follow a pause."""


class ArrivalClock:
    """A sample cannot arrive before it was taken, so timestamps follow the earliest arrivals.

    They always rise, and step only where the sender paused or lost samples: at once after a long
    pause, and `WINDOW_S` later where all arrivals since have been late by over `tolerance_s`.
    """

    def __init__(self, sfreq: float, tolerance_s: float) -> None:
        self._period, self._tolerance_s = 1 / sfreq, tolerance_s
        self._count, self._last, self._step = 0, np.nan, self._period
        """The samples so far, the newest one's timestamp, and the spacing of those before it."""
        self._shift = 0.0
        """By how much the timestamps have departed from the count."""
        self._delays: deque[tuple[float, float]] = deque()
        """The time of each arrival, and how late it was against the count alone."""

    @property
    def running(self) -> bool:
        return not np.isnan(self._last)

    def overdue(self, count: int, now: float) -> float:
        """The pause that would be taken to precede the samples up to `count`; 0 for none."""
        seconds = (count - self._count) * self._period
        late = now - self._last - seconds - self._least()
        return late if late > PAUSE_S + min(seconds, 1) / 2 else 0.0

    def arrived(self, count: int, now: float, seen: bool = True) -> None:
        """There are `count` samples by now. Unless that was `seen`, they may have come earlier."""
        new, self._step = count - self._count, self._period
        if not self.running:
            self._count, self._last = count, now
            return
        seconds = new * self._period
        late = now - self._last - seconds
        jump = seen and (self.overdue(count, now) or self._lasting(now, late, seconds))
        if jump:
            self._delays.clear()
        least = self._least()
        gain = 1 if least > self._tolerance_s else min(1, seconds / WINDOW_S)
        stretch = max(min(least * gain, SLEW * seconds, late - jump), -0.99 * seconds)
        self._count, self._step = count, self._period + stretch / new
        self._last += seconds + jump + stretch
        self._shift += jump + stretch

    def _least(self) -> float:
        """By how much even the earliest of the last arrivals lag the timestamps."""
        if len(self._delays) < LEAST_ARRIVALS:
            return 0.0
        return max(0.0, min(delay for _, delay in self._delays) - self._shift)

    def _lasting(self, now: float, late: float, seconds: float) -> float:
        """Note an arrival, and return the step in the delay with which the window began."""
        delays, step = self._delays, 0.0
        delays.append((now, late + self._shift))
        while len(delays) > LEAST_ARRIVALS and delays[1][0] < now - WINDOW_S:
            before = max(delays.popleft()[1], self._shift)
            step = max(step, min(delay for _, delay in delays) - before)
        return step if step > self._tolerance_s + SLEW * seconds else 0.0

    def stamps(self, samples: Array) -> Array:
        """For the samples with these numbers, which lie in or near the latest arrival."""
        return np.asarray(self._last + (samples - (self._count - 1)) * self._step)
