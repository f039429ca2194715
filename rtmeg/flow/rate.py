"""The rate at which samples really come."""

from collections import deque

import numpy as np

from rtmeg.arrays import Array

OFF = 0.01
"""A rate that is this far off moves a 50 Hz line by half a hertz."""
LEAST_SPANS, KEPT_SPANS, AGREEING = 5, 30, 0.8
"""So large a share of the spans must be off to the same side. Jitter and gaps then do not count."""


class RateMeter:
    """Times spans of a nominal second's samples."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._count, self._start = 0, np.nan
        self._spans: deque[float] = deque(maxlen=KEPT_SPANS)
        """Each one's seconds for a sample."""

    def add(self, count: int, time: float) -> bool:
        """So many more samples have come by `time`. Tells whether a span has ended."""
        self._count += count
        if self._count < self._sfreq and not np.isnan(self._start):
            return False
        if 0 < time - self._start < np.inf:
            self._spans.append((time - self._start) / self._count)
        self._count, self._start = 0, time
        return True

    def warning(self, name: str) -> str | None:
        if len(self._spans) < LEAST_SPANS:
            return None
        errors = np.array(self._spans) * self._sfreq - 1
        if max(np.mean(errors > OFF), np.mean(errors < -OFF)) < AGREEING:
            return None
        rate = 1 / np.median(self._spans)
        return (
            f"'{name}' states {self._sfreq:g} Hz, but has about {rate:.0f} samples a second. Its "
            "frequencies and times are wrong, or it loses samples. Correct the sender's rate."
        )


def rate_warning(name: str, sfreq: float, timestamps: Array) -> str | None:
    """The first that a recording's timestamps give."""
    meter, step = RateMeter(sfreq), int(np.ceil(sfreq))
    for time in timestamps[::step].tolist():
        meter.add(step, time)
        if text := meter.warning(name):
            return text
    return None
