"""When each sample of a recorded stream was taken, and so where a marker belongs."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Input
from rtmeg.inputs.gaps import GapFinder

PROMPT_S = 5.0
"""In this long some block arrives without delay, and two clocks drift by under a millisecond."""


class Timeline:
    """Senders that stamp samples as they arrive stamp them late, by a time that varies.

    So between two gaps, the samples are spaced evenly through the earliest of their timestamps.
    """

    def __init__(self, timestamps: Array, sfreq: float) -> None:
        self._stamps, self._sfreq = timestamps, sfreq

    @cached_property
    def times(self) -> Array:
        """They never fall."""
        stamps = self._stamps
        gaps = GapFinder(self._sfreq, Input().gap_tolerance_s)(stamps)
        edges = sorted({0, *gaps, len(stamps)})
        times = np.concatenate([self._even(stamps[start:stop]) for start, stop in pairwise(edges)])
        return np.asarray(np.fmax.accumulate(times))

    def _even(self, stamps: Array) -> Array:
        counts, period = np.arange(len(stamps)), 1 / self._sfreq
        pieces = max(1, round(len(stamps) * period / PROMPT_S))
        if not np.isfinite(stamps).all():
            return stamps
        if len(stamps) > self._sfreq:  # the true rate may not be the stated one
            period = np.polyfit(counts, stamps - stamps[0], 1)[0]
        delays = stamps - stamps[0] - period * counts
        least = [each[delays[each].argmin()] for each in np.array_split(counts, pieces)]
        return np.asarray(stamps[0] + period * counts + np.interp(counts, least, delays[least]))

    def covers(self, timestamp: float) -> bool:
        return bool(
            self.times[0] - 1 / self._sfreq <= timestamp <= self.times[-1] + 1 / self._sfreq
        )

    def sample(self, timestamp: float) -> int:
        """The nearest one, or the first after a gap."""
        after = int(np.searchsorted(self.times, timestamp - 0.5 / self._sfreq))
        return min(after, len(self.times) - 1)

    def in_gap(self, timestamp: float) -> bool:
        at = self.sample(timestamp)
        nearest = abs(self.times[max(0, at - 1) : at + 1] - timestamp).min()
        return bool(nearest > 1.5 / self._sfreq)

    def seconds(self, timestamps: Array) -> Array:
        """The times from the first sample at which these fall, with the gaps closed."""
        return (
            np.asarray(np.interp(timestamps, self.times, np.arange(len(self.times)))) / self._sfreq
        )
