"""Be awake when the next block comes.

After a few idle milliseconds a core has gone to sleep and its caches are cold, and a block then
takes several times as long. So where blocks come at a steady pace, the block path wakes a little
early, and polls until the block is there.
"""

import os
import statistics
import time
from collections import deque
from collections.abc import Callable
from operator import sub

from rtmeg.arrays import Array

LEAD_S, PATIENCE_S = 0.0005, 0.0007
"""The thread wakes this long before blocks come at the earliest, and polls until this long
after they come at the latest."""
WIDEST_S = 0.0015
"""Of a sender's jitter, this much is spent polling."""
SHORTEST_PERIOD_S = 0.006
"""Closer blocks keep the core warm by themselves."""

Pull = Callable[[float], tuple[Array, Array]]
give_way: Callable[[], None] = getattr(os, "sched_yield", lambda: time.sleep(0))


class Pacer:
    """It polls only while a core is `free`: a thread that polls can lose its core to a refit for
    milliseconds, whereas one that wakes gets a core at once."""

    def __init__(self, pull: Pull, free: Callable[[], bool]) -> None:
        self._pull, self._free = pull, free
        self._arrivals: deque[float] = deque(maxlen=32)
        self._period, self._unmeasured = 0.0, 0

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """The next chunk, exactly as soon as a plain pull would give it, or sooner."""
        chunk = self._pull_when_due(timeout)
        now = time.perf_counter()
        if len(chunk[1]) and (
            not self._arrivals or now - self._arrivals[-1] > SHORTEST_PERIOD_S / 2
        ):
            self._arrivals.append(now)  # but not for the rest of a chunk that came in pieces
            self._unmeasured += 1
        return chunk

    def _expected(self) -> tuple[float, float] | None:
        """When the next block comes at the earliest and at the latest, but for outliers."""
        if self._unmeasured >= 12:
            times, self._unmeasured = list(self._arrivals), 0
            self._period = statistics.median(map(sub, times[4:], times)) / 4
        if (period := self._period) < SHORTEST_PERIOD_S:
            return None
        guesses = sorted([self._arrivals[-back] + back * period for back in range(1, 9)])
        middle = guesses[3]
        return max(guesses[1], middle - WIDEST_S / 2), min(guesses[-2], middle + WIDEST_S / 2)

    def _pull_when_due(self, timeout: float) -> tuple[Array, Array]:
        expected = self._expected()
        if not expected or not 0 < (rest := expected[0] - LEAD_S - time.perf_counter()) < timeout:
            return self._pull(timeout)
        if len((chunk := self._pull(rest))[1]):
            return chunk
        polling = self._free()
        while polling and time.perf_counter() < expected[1] + PATIENCE_S:
            if len((chunk := self._pull(0.0))[1]):
                return chunk
            give_way()
        return self._pull(timeout)
