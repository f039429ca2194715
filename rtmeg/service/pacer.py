"""Be awake when the next block comes.

After a few idle milliseconds a core has gone to sleep and its caches are cold, and a block then
takes several times as long. So where blocks come at a steady pace, the block path wakes a little
early, runs through its motions, and polls until the block is there.
"""

import statistics
import time
from collections import deque
from collections.abc import Callable
from itertools import pairwise

from rtmeg.arrays import Array
from rtmeg.threads import give_way

LEAD_S, PATIENCE_S = 0.0012, 0.0008
"""Polling begins this long before a block is due, and ends this long after."""
SHORTEST_PERIOD_S = 0.006
"""Closer blocks keep the core warm by themselves."""

Pull = Callable[[float], tuple[Array, Array]]


class Pacer:
    """`rehearse` warms the caches, or tells that this time it is better not to poll."""

    def __init__(self, pull: Pull, rehearse: Callable[[], bool]) -> None:
        self._pull, self._rehearse = pull, rehearse
        self._arrivals: deque[float] = deque(maxlen=9)

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """The next chunk, exactly as soon as a plain pull would give it, or sooner."""
        chunk = self._pull_when_due(timeout)
        now = time.perf_counter()
        if len(chunk[1]) and (not self._arrivals or now - self._arrivals[-1] > 2 * LEAD_S):
            self._arrivals.append(now)  # but not for the rest of a chunk that came in pieces
        return chunk

    def _due(self) -> float | None:
        arrivals = list(self._arrivals)
        if len(arrivals) < 9:
            return None
        period = statistics.median(b - a for a, b in pairwise(arrivals))
        guesses = [at + period * (len(arrivals) - index) for index, at in enumerate(arrivals)]
        return statistics.median(guesses[-3:]) if period >= SHORTEST_PERIOD_S else None

    def _pull_when_due(self, timeout: float) -> tuple[Array, Array]:
        due = self._due()
        if due is None or not 0 < (rest := due - LEAD_S - time.perf_counter()) < timeout:
            return self._pull(timeout)
        if len((chunk := self._pull(rest))[1]):
            return chunk
        polling = self._rehearse()
        while polling and time.perf_counter() < due + PATIENCE_S:
            if len((chunk := self._pull(0.0))[1]):
                return chunk
            give_way()
        return self._pull(timeout)
