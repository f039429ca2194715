"""Find gaps in raw timestamps."""

from collections.abc import Iterable

import numpy as np

from rtmeg.arrays import Array

EXACT_S = 1e-5
"""Timestamps this regular were computed from a sample count."""
EXACT_RUN_S = 1.5
"""Once they have stayed regular for longer than any sender's chunk lasts, every jump is real."""
EXACT_RUNS = 5
"""A sender that has shown jitter must also stay regular this many times as long as it did then,
since two of its chunks can meet exactly by chance."""
RESET_S = 1.5
"""A step back beyond this is a new clock."""
DRIFT = 0.01
"""How much faster than its nominal rate a source may run."""
FEW = 100
"""For a block of up to this many samples, a loop is quicker than NumPy's calls."""


class GapFinder:
    """Judges each step between two timestamps by the steps before it alone.

    So the same timestamps give the same gaps, however they are cut into chunks.
    """

    def __init__(self, sfreq: float, tolerance_s: float) -> None:
        self.tolerance_s = tolerance_s
        """A jump in jittery timestamps beyond this is a gap."""
        self.last: float | None = None
        """The latest timestamp."""
        self.interrupted = False
        """Whether the sender has paused, so that any jump at the next sample is a gap."""
        self._period = 1 / sfreq
        self._regular = 0
        """Regular steps since the last irregular one."""
        self._needed_s = EXACT_RUN_S
        self._behind = 0.0
        """Seconds by which the timestamps lagged the sample count at the last irregular step."""

    def __call__(self, timestamps: Array) -> dict[int, int]:
        """For each sample that follows a gap, the estimated number of samples in it."""
        gaps, start = {}, 0
        for index, excess in self._irregular(timestamps):
            self._regular += index - start
            start = index + 1
            missing = self._judge(excess, self.interrupted and index == 0)
            if missing is not None:
                gaps[index] = missing
        self._regular += len(timestamps) - start
        self.last, self.interrupted = float(timestamps[-1]), False
        return gaps

    def _irregular(self, timestamps: Array) -> Iterable[tuple[int, float]]:
        """The samples that do not follow the last by one period, and by how much they miss it."""
        period = self._period
        before = float(timestamps[0]) - period if self.last is None else self.last
        if len(timestamps) <= FEW:
            found = []
            for index, stamp in enumerate(timestamps.tolist()):
                if not -EXACT_S < stamp - before - period < EXACT_S:
                    found.append((index, stamp - before - period))
                before = stamp
            return found
        with np.errstate(invalid="ignore"):
            excess = timestamps - np.concatenate(([before], timestamps[:-1])) - period
        places = np.flatnonzero(~(abs(excess) < EXACT_S))
        return zip(places.tolist(), excess[places].tolist(), strict=True)

    def _judge(self, excess: float, strict: bool) -> int | None:
        """The samples missing at one irregular step, or None if it is jitter."""
        run_s, self._regular = self._regular * self._period, 0
        if not excess >= -RESET_S:  # NaN too
            self._behind = 0.0
            return 0
        # Samples stamped in bursts fall behind their count and catch up again. Only a step
        # beyond what they had fallen behind is a gap.
        rise = excess - max(0.0, self._behind - DRIFT * (run_s + self._period))
        self._behind = min(max(0.0, -rise), RESET_S)
        exact = run_s > self._needed_s
        if rise > (0.75 * self._period if exact or strict else self.tolerance_s):
            return round(min(rise, 1e6) / self._period)
        if run_s <= EXACT_RUN_S:
            self._needed_s = max(self._needed_s, EXACT_RUNS * run_s)
        return None
