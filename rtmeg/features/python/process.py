"""A lab's function in a process of its own, where it can neither stall nor crash the service."""

import contextlib
import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.features.python import child
from rtmeg.threads import VARIABLES

LEAST_PATIENCE_S = 0.15
"""A value may take one step, or this long if that is more: a busy computer pauses any process."""
HUNG_S, LOADING_S = 10.0, 120.0
"""The process is ended when a call takes this much longer, or when its file takes this long."""
MOST_DEATHS, REST_S = 3, 30.0
"""After so many ends in a row, a live stream waits this long before it tries again."""


@dataclass(eq=False)
class Call:
    """One window on its way. Once it is `done`, it has `values` or a `failure`."""

    blocks: Sequence[Array]
    count: int
    """The window is this many samples from the end of `blocks`."""
    trial: bool = False
    asked: float = field(default_factory=time.monotonic)
    done: threading.Event = field(default_factory=threading.Event)
    values: Array | None = None
    shape: tuple[int, ...] = ()
    place: str = ""
    """The file and the line at which it returned or failed."""
    failure: str = ""
    seconds: float = 0.0


class FunctionProcess:
    """Works through calls in their order. A process that ends or hangs is started again."""

    def __init__(self, path: Path, name: str, sfreq: float, step_s: float, live: bool) -> None:
        self._path, self._arguments = path, [str(path), name, str(sfreq), str(step_s)]
        self._patience_s = max(step_s, LEAST_PATIENCE_S)
        self._rest_s = REST_S if live else math.inf
        self._calls: queue.SimpleQueue[Call | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._line: int | None = None
        """Where the function was last known to be."""
        self._defined: int | None = None
        self._deadline, self._resting_until, self._deaths = math.inf, 0.0, 0
        self._death = ""
        self._working = self._late = self._behind = self._killed = self._closed = False
        # The system may end the process with the thread that started it, so that one must last.
        threading.Thread(target=self._work, name=f"python {name}", daemon=True).start()

    def load(self) -> None:
        """Wait until the file has run. Raises `RtmegError` if that fails."""
        if (call := self.wait(self.submit([], 0))).failure:
            self.close()
            raise RtmegError(f"{call.place}: {call.failure}.", "function")

    def submit(self, blocks: Sequence[Array], count: int, trial: bool = False) -> Call:
        """This never waits. While the function is behind, the call fails at once."""
        call = Call(blocks, count, trial)
        if self._behind or time.monotonic() < self._resting_until:
            self._give_up(call)
        else:
            self._calls.put(call)
        return call

    def wait(self, call: Call) -> Call:
        while not call.done.wait(0.1):
            self._supervise()
        return call

    def settled(self, call: Call, now_or_never: bool = False) -> bool:
        """Whether it is done, which it is at the latest when its time is up."""
        self._supervise()
        overdue = time.monotonic() - call.asked > self._patience_s
        if not call.done.is_set() and (overdue or now_or_never):
            with self._lock:
                self._behind = overdue and self._working
            self._give_up(call)
        return call.done.is_set()

    def close(self) -> None:
        self._closed = True
        self._calls.put(None)
        self._kill()

    def _give_up(self, call: Call) -> None:
        slow = f"the function gave no value within {self._patience_s:g} s"
        self._settle(call, {"error": self._death if self._deaths else slow})

    def _settle(self, call: Call, reply: dict[str, Any]) -> None:
        with self._lock:
            if not call.done.is_set():
                line = reply.get("line") or self._line
                call.place = f"{self._path.name}, line {line}" if line else self._path.name
                call.failure, call.seconds = reply.get("error", ""), reply.get("seconds", 0.0)
                if "values" in reply:
                    call.values, call.shape = np.array(reply["values"]), tuple(reply["shape"])
                call.blocks = ()
                call.done.set()

    def _supervise(self) -> None:
        if time.monotonic() > self._deadline:
            self._deadline, self._killed = math.inf, True
            self._kill()

    def _kill(self) -> None:
        """With any processes that the function has started."""
        if (process := self._child) and process.returncode is None:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    process.kill()
                else:
                    os.killpg(process.pid, signal.SIGKILL)

    def _work(self) -> None:
        while (call := self._calls.get()) and not self._closed:
            with self._lock:
                blocks, self._working = call.blocks, not call.done.is_set()
            if self._working:
                self._settle(call, self._answer(blocks, call))
            with self._lock:
                self._deadline, self._working, self._behind = math.inf, False, False
        self._end()

    def _answer(self, blocks: Sequence[Array], call: Call) -> dict[str, Any]:
        try:
            if not self._child and "error" in (reply := self._start()):
                self._end()
                return self._died(reply["error"], reply["line"])
            if not blocks:
                return {}
            assert self._child and self._child.stdin
            window = np.concatenate(blocks, dtype=float)[-call.count :]
            self._deadline = time.monotonic() + self._patience_s + HUNG_S
            self._line = self._line if self._late else self._defined
            self._child.stdin.write(child.HEADER.pack(*window.shape, call.trial))
            self._child.stdin.write(window.tobytes())
            self._child.stdin.flush()
            self._late = False
            while (reply := self._read()).get("busy"):
                self._line, self._late = reply["line"] or self._line, True
            self._deaths = 0
            return reply
        except (OSError, EOFError) as error:
            ended = f"its process ended with the code {code}" if (code := self._end()) else error
            return self._died("it hung and was stopped" if self._killed else str(ended), self._line)

    def _died(self, cause: str, line: int | None) -> dict[str, Any]:
        self._deaths, self._death, self._line = self._deaths + 1, cause, line
        if self._deaths >= MOST_DEATHS:
            self._resting_until = time.monotonic() + self._rest_s
        return {"error": cause}

    def _start(self) -> dict[str, Any]:
        self._deadline, self._killed = time.monotonic() + LOADING_S, False
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-u", child.__file__, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=self._path.parent,
            env=dict.fromkeys((*VARIABLES, "OMP_NUM_THREADS"), "1") | dict(os.environ),
            process_group=0,  # Ctrl-C is for the service, which then ends this process
        )
        if self._closed:
            self._kill()
        reply = self._read()
        self._defined = reply["line"]
        return reply

    def _read(self) -> dict[str, Any]:
        assert self._child and self._child.stdout
        if not (line := self._child.stdout.readline()).endswith(b"\n"):
            raise EOFError("its process ended")
        return dict(json.loads(line))

    def _end(self) -> int | None:
        """Returns the process's exit code."""
        if not (process := self._child):
            return None
        self._kill()
        with contextlib.suppress(OSError), process:  # it closes the pipes
            pass
        self._child = None
        return process.wait()
