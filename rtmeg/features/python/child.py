"""The program in which a lab's function runs: child.py FILE NAME SFREQ SLOW_S

It reads windows from its standard input, each behind a `HEADER`, and answers each with a line of
JSON. It ends when that input does. It imports nothing of rtmeg, and so starts quickly.
"""

import ctypes
import faulthandler
import importlib.util
import json
import os
import queue
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import IO, Any

import numpy as np

HEADER = struct.Struct("<II?")
"""Samples, channels, and whether the window is only a trial, which must leave no state behind."""
MOST_VALUES = 4096
"""Of a longer result, only the shape is sent."""
PR_SET_PDEATHSIG = 1


class Child:
    def __init__(self, path: str, name: str, sfreq: str, slow_s: str) -> None:
        self._path, self._name, self._sfreq, self._slow_s = path, name, float(sfreq), float(slow_s)
        self._requests: IO[bytes] = os.fdopen(os.dup(0), "rb")
        self._replies: IO[bytes] = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)  # the function may print
        self._windows: queue.SimpleQueue[tuple[Any, bool]] = queue.SimpleQueue()
        self._answered, self._saying = threading.Event(), threading.RLock()
        self._frame: FrameType | None = None

    def run(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        try:
            function = self._load()
            self._say(line=getattr(getattr(function, "__code__", None), "co_firstlineno", None))
            while True:
                window, trial = self._windows.get()
                reply = self._call(function, window)
                if trial:
                    function = self._load()
                with self._saying:
                    self._answered.set()
                    self._say(**reply)
        except BaseException as error:  # noqa: BLE001 - the file may raise anything, or exit
            self._say(**self._explained(error))
            os._exit(1)

    def _load(self) -> Callable[..., Any]:
        spec = importlib.util.spec_from_file_location(Path(self._path).stem, self._path)
        assert spec
        module = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(spec.name, module)  # a pickled model may name a class in it
        code = compile(Path(self._path).read_bytes(), self._path, "exec")
        exec(code, vars(module))  # from the text itself, which cached bytecode may lag behind
        if not callable(function := getattr(module, self._name, None)):
            raise NameError(f"the file has no function '{self._name}'")
        return function  # type: ignore[no-any-return]

    def _call(self, function: Callable[..., Any], window: Any) -> dict[str, Any]:
        start, self._frame = time.perf_counter(), None
        try:
            sys.setprofile(self._catch_frame)
            try:
                result = function(window, self._sfreq)
            finally:
                sys.setprofile(None)
            if (values := np.asarray(result)).dtype.kind not in "biuf":
                kind = values.dtype if isinstance(result, np.ndarray) else type(result).__name__
                raise TypeError(f"the function returned {kind}, and not real numbers")
        except BaseException as error:  # noqa: BLE001 - also `sys.exit`
            return self._explained(error)
        listed = values.astype(float).ravel()[:MOST_VALUES].tolist()
        seconds = time.perf_counter() - start
        return {"values": listed, "shape": values.shape, "line": self._line(), "seconds": seconds}

    def _catch_frame(self, frame: FrameType, event: str, argument: object) -> None:
        """Keep the function's frame, which tells the line at which it returned, and withdraw."""
        if frame.f_code.co_filename == self._path:
            self._frame = frame
            sys.setprofile(None)

    def _line(self) -> int | None:
        return self._frame.f_lineno if self._frame else None

    def _explained(self, error: BaseException) -> dict[str, Any]:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [
            self._line(),
            *(n for frame, n in frames if frame.f_code.co_filename == self._path),
        ]
        text = str(error)
        if isinstance(error, SyntaxError) and error.filename == self._path:
            text, lines = error.msg, [error.lineno]
        return {"error": f"{type(error).__name__}: {text[:300]}".rstrip(".: "), "line": lines[-1]}

    def _listen(self) -> None:
        """Hand on each window, and tell where the function is if it takes long."""
        while len(header := self._requests.read(HEADER.size)) == HEADER.size:
            samples, channels, trial = HEADER.unpack(header)
            if len(data := self._requests.read(8 * samples * channels)) < 8 * samples * channels:
                break
            self._answered.clear()
            self._windows.put((np.frombuffer(data).reshape(samples, channels).copy(), trial))
            if not self._answered.wait(self._slow_s):
                line = self._line()
                with self._saying:
                    if not self._answered.is_set():
                        self._say(busy=True, line=line)
        os._exit(0)

    def _say(self, **reply: Any) -> None:
        with self._saying:
            self._replies.write(json.dumps(reply).encode() + b"\n")
            self._replies.flush()


if __name__ == "__main__":
    if sys.platform == "linux":  # this ends it even within a call that lets no other thread run
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    faulthandler.enable()
    sys.path.insert(0, str(Path(sys.argv[1]).parent))
    Child(*sys.argv[1:]).run()
