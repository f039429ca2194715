"""The rate at which samples really come."""

from collections import deque

import numpy as np

from rtmeg.arrays import Array

OFF = 0.01
"""A rate that is this far off moves a 50 Hz line by half a hertz."""
JITTER_S = 0.25
"""All spans together must be off by more than this, so a small error takes longer to show."""
LEAST_SPANS, KEPT_SPANS, AGREEING = 5, 30, 0.8
"""So large a share of the spans must be off to the same side. Jitter and gaps then do not count."""


class RateMeter:
    """Times spans of about a second. They end where the sender's blocks begin."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._count, self._start = 0, np.nan
        self._last, self._longest = np.nan, 0.0
        """The time of the last samples, and the longest wait for any in this span."""
        self._spans: deque[float] = deque(maxlen=KEPT_SPANS)
        """Each one's seconds for a sample."""

    def add(self, count: int, time: float) -> bool:
        """So many more samples begin at `time`. Tells whether a span has ended.

        A time that is not known is NaN, and ends the span uncounted.
        """
        wait, self._last = time - self._last, time
        self._longest = max(self._longest, wait)
        begins = wait >= self._longest / 2 or self._count > 2.2 * self._sfreq
        if ended := (begins and self._count >= self._sfreq) or bool(np.isnan(time - self._start)):
            if 0 < time - self._start < np.inf:
                self._spans.append((time - self._start) / self._count)
            self._count, self._start, self._longest = 0, time, 0.0
        self._count += count
        return ended

    def warning(self, name: str) -> str | None:
        if len(self._spans) < LEAST_SPANS:
            return None
        errors = np.array(self._spans) * self._sfreq - 1
        least = max(OFF, JITTER_S / len(errors))
        if max(np.mean(errors > least), np.mean(errors < -least)) < AGREEING:
            return None
        rate = 1 / np.median(self._spans)
        return (
            f"'{name}' states {self._sfreq:g} Hz, but has about {rate:.0f} samples a second. Its "
            "frequencies and times are wrong, or it loses samples. Correct the sender's rate."
        )


def rate_warning(name: str, sfreq: float, timestamps: Array) -> str | None:
    """The first that a recording's timestamps give."""
    meter, step = RateMeter(sfreq), int(np.ceil(sfreq / 8))
    # In each stretch, the sample after the longest wait: a block's first, if there is one.
    waits = np.diff(timestamps, prepend=timestamps[:1])[: len(timestamps) // step * step]
    firsts = np.arange(0, len(waits), step) + waits.reshape(-1, step).argmax(1)
    for count, time in zip(np.diff(firsts).tolist(), timestamps[firsts].tolist(), strict=False):
        if meter.add(count, time) and (text := meter.warning(name)):
            return text
    return None
