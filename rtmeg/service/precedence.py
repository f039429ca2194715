"""Let the block path have the interpreter to itself.

NumPy and ZeroMQ let go of the GIL some dozen times in a block. Each time a busy thread would take
it, and getting it back costs more than the block's whole arithmetic. So while a block is at hand,
the other threads wait at their next call. Their linear algebra, which needs no GIL, runs on.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

SWITCH_INTERVAL_S = 1e-4
"""How long another thread may keep the interpreter when a block comes; Python's own is 5 ms."""
LONGEST_WAIT_S = 0.004
"""A waiting thread may hold something that the block path needs, such as a logger's lock."""
DELIVERY_S = 0.0007
"""The threads that waited sleep up to this much longer, while ZeroMQ's thread sends the block. One
that woke at once would take its core, and Linux may leave it there until the next tick: 4 ms."""


class Precedence:
    """The block path calls `claim` when it wakes, and `release` before it sleeps.

    A thread that holds `lock` never waits, as the block path needs that next.
    """

    def __init__(self, lock: threading.RLock) -> None:
        self._holds_lock = lock._is_owned  # type: ignore[attr-defined]
        self._gate: threading.Lock | None = None
        """Locked for as long as one claim lasts. With a new one each time, no claim waits. It
        stays until a thread has passed it, for those that wake only after the claim."""
        self._claimed = self._allowed = self._resumed = 0.0

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """On the threads that start in this context, unless a profiler has been set for them."""

        def give_way(frame: object, event: str, argument: object) -> None:
            if (gate := self._gate) and not self._holds_lock():
                if gate.acquire(timeout=LONGEST_WAIT_S):
                    gate.release()
                    time.sleep(max(0.0, self._resumed - time.perf_counter()))
                if gate is self._gate:
                    self._gate = None

        profiler, interval = threading.getprofile(), sys.getswitchinterval()
        threading.setprofile(profiler or give_way)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        try:
            yield
        finally:
            threading.setprofile(profiler)
            sys.setswitchinterval(interval)

    def take(self) -> None:
        """Make the calling thread the one that the others give way to."""
        if sys.getprofile() is threading.getprofile():
            sys.setprofile(None)

    def claim(self) -> None:
        """It is granted for a third of the time at most, so that a backlog starves no refit."""
        if not self._claimed and (now := time.perf_counter()) >= self._allowed:
            gate = threading.Lock()
            gate.acquire()
            self._gate, self._claimed = gate, now

    def release(self) -> None:
        if self._claimed:
            gate, now = self._gate, time.perf_counter()
            held = min(now - self._claimed, LONGEST_WAIT_S)
            delivery = min(2 * held, DELIVERY_S)
            self._resumed = now + delivery
            self._allowed, self._claimed = self._resumed + 2 * (held + delivery), 0.0
            if gate:
                gate.release()
