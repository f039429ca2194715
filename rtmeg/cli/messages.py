"""Messages that never wait for the console, which a full pipe, Ctrl-S or a selection can halt."""

import contextlib
import io
import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Iterator

KEPT = 1000
"""Of the messages that wait, only the latest are kept."""
PARTING_S = 1.0
"""How long they may hold up the end."""


class Backlog(logging.Handler):
    """Its own thread writes to `target`. That is unbuffered, as Python must not find it locked."""

    def __init__(self, target: io.RawIOBase, encoding: str) -> None:
        super().__init__()
        self._target, self._encoding = target, encoding
        self._waiting: deque[bytes] = deque(maxlen=KEPT)
        self._dropped, self._ended, self._changed = 0, False, threading.Condition()
        self._thread = threading.Thread(target=self._run, name="messages", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        text = f"{self.format(record)}\n".replace("\n", os.linesep)
        self.put(text.encode(self._encoding, "replace"))

    def put(self, content: bytes) -> None:
        with self._changed:
            self._dropped += len(self._waiting) == KEPT
            self._waiting.append(content)
            self._changed.notify()

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify()
        self._thread.join(PARTING_S)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._ended)
                if not self._waiting:
                    return
                content, dropped, self._dropped = self._waiting.popleft(), self._dropped, 0
            if dropped:
                content = f"({dropped} messages were dropped){os.linesep}".encode() + content
            with contextlib.suppress(OSError, ValueError):  # nobody reads any more
                while content:
                    content = content[self._target.write(content) or len(content) :]


@contextlib.contextmanager
def _diverted(backlog: Backlog) -> Iterator[None]:
    """What libraries write to the standard error by themselves, as liblsl does."""
    source, sink = os.pipe()
    saved = os.dup(2)

    def drain() -> None:
        with io.FileIO(source) as pipe:
            while content := pipe.read(1 << 14):
                backlog.put(content)

    (thread := threading.Thread(target=drain, name="stderr", daemon=True)).start()
    os.dup2(sink, 2)
    os.close(sink)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        thread.join(PARTING_S)


@contextlib.contextmanager
def unblocked_messages() -> Iterator[None]:
    root, before = logging.getLogger(), logging.getLogger().handlers
    # Windows' console takes text only through Python's own object.
    buffer = sys.stderr.buffer
    target = io.FileIO(os.dup(2), "w") if os.name == "posix" else getattr(buffer, "raw", buffer)
    backlog = Backlog(target, sys.stderr.encoding)  # type: ignore[arg-type]
    backlog.setFormatter(before[0].formatter if before else None)
    root.handlers = [backlog]
    logging.captureWarnings(True)
    try:
        with _diverted(backlog) if os.name == "posix" else contextlib.nullcontext():
            yield
    finally:
        root.handlers = before
        backlog.end()
