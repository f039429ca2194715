"""Keep the thread in which ZeroMQ sends off the block path's core.

Linux tends to wake a thread on the core of the one that woke it, above all in a virtual machine.
Each message would then halt the block path until it is sent, while other cores idle. Elsewhere
than on Linux, this does nothing.
"""

import contextlib
import ctypes
import itertools
import os
import sys
from collections.abc import Callable
from pathlib import Path

import zmq

_numbers = itertools.count(1)
_core: Callable[[], int] | None = (
    getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None
)


class SendingThread:
    """That of a `context` which has no socket yet."""

    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]") -> None:
        self.id: int | None = None
        """The system's, once it has been found."""
        self._name = f"{(number := next(_numbers))}/ZMQbg/IO"
        self._shunned: int | None = None
        with contextlib.suppress(zmq.ZMQError):
            context.set(zmq.THREAD_NAME_PREFIX, number)

    def find(self) -> None:
        """Call it once the thread has done some work, since it takes its name only as it starts."""
        if self.id or not _core:
            return
        for task in Path("/proc/self/task").glob("*"):
            with contextlib.suppress(OSError):  # that thread has just ended
                if (task / "comm").read_text(errors="replace").startswith(self._name):
                    self.id = int(task.name)

    def keep_away(self) -> None:
        """Let it have the calling thread's cores, but for the one that this is on now."""
        if _core and (core := _core()) != self._shunned:
            self._shun(core)

    def let_go(self) -> None:
        """Let it have them all."""
        if self._shunned is not None:
            self._shun(None)

    def _shun(self, core: int | None) -> None:
        if self.id and sys.platform == "linux":
            self._shunned = core
            with contextlib.suppress(OSError):  # a sandbox may forbid it
                cores = os.sched_getaffinity(0)
                os.sched_setaffinity(self.id, cores - {core} or cores)
