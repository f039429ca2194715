"""A thread that sees to refits, or measures the head's position, off the block path."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

log = logging.getLogger(__name__)
MOST_ABANDONED = 4
"""Hung threads cannot be ended. With this many, no more are started until one returns."""
MOST_PATIENCE = 8
"""A job that was cut off may only be slow, so each retry gets twice as long, up to this factor."""
T = TypeVar("T")
W = TypeVar("W")


class Worker(Generic[W, T]):
    """Runs one job at a time. A thread that hangs or dies is replaced, and its result ignored.

    `lock` is the engine's: `install` runs under it, and so must every method here. `install` tells
    whether a part of the job failed, and `task` is what messages call a job. `abort` is called
    for a job that hangs.
    """

    def __init__(
        self,
        lock: threading.RLock,
        run: Callable[[W], T],
        install: Callable[[T], bool],
        task: str,
        abort: Callable[[], None] = lambda: None,
    ) -> None:
        self.refits = self.failures = self.restarts = 0
        self.error: str | None = None
        """Why the last refit failed, until one succeeds."""
        self.duration_s: float | None = None
        self._lock, self._install, self._task = lock, install, task
        self._work, self._abort = run, abort
        self._patience = 1
        self._since: float | None = None
        self._abandoned: list[threading.Thread] = []
        self._start()

    def _start(self) -> None:
        self._jobs: queue.SimpleQueue[W | None] = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=self._run, args=[self._jobs], name=self._task, daemon=True
        )
        self._thread.start()

    @property
    def idle(self) -> bool:
        return self._since is None

    @property
    def alive(self) -> bool:
        return self._thread.is_alive() and len(self._abandoned) < MOST_ABANDONED

    def submit(self, job: W) -> None:
        self._since = time.monotonic()
        self._jobs.put(job)

    def supervise(self, timeout_s: float) -> None:
        """Replace the thread if it has died, or has been at one job for too long."""
        self._abandoned = [thread for thread in self._abandoned if thread.is_alive()]
        timeout_s *= self._patience
        hung = self._since is not None and time.monotonic() - self._since > timeout_s
        if (hung or not self._thread.is_alive()) and len(self._abandoned) < MOST_ABANDONED:
            slow = f"a {self._task} took longer than {timeout_s:g} s"
            self._fail(slow if hung else "the worker died")
            self.restarts += 1
            self._patience = min(MOST_PATIENCE, self._patience * (1 + hung))
            self._abort()
            self._abandoned.append(self._thread)
            self._jobs.put(None)
            self._start()

    def stop(self) -> None:
        """A job that is still running neither takes effect nor counts as failed."""
        self._jobs.put(None)
        self._jobs = queue.SimpleQueue()

    def _fail(self, cause: str) -> None:
        if cause != self.error:
            log.warning("%s; the last good operators stay", cause)
        self.error, self._since = cause, None
        self.failures += 1

    def _run(self, jobs: "queue.SimpleQueue[W | None]") -> None:
        while job := jobs.get():
            self._do(job, jobs)
            del job  # or it would keep a replaced tree in memory until the next one comes

    def _do(self, job: W, jobs: object) -> None:
        start = time.perf_counter()
        try:
            result = self._work(job)
            with self._lock:
                if jobs is self._jobs:
                    self.failures += self._install(result)
                    self.duration_s = time.perf_counter() - start
                    self.error = self._since = None
                    self.refits, self._patience = self.refits + 1, 1
        except Exception as error:  # noqa: BLE001 - whatever it was, the stream must go on
            with self._lock:
                if jobs is self._jobs:
                    self._fail(f"a {self._task} failed: {error}")
