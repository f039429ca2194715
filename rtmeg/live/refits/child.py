"""The program that refits. It answers each message on its standard input, and ends with that."""

import ctypes
import logging.handlers
import os
import queue
import signal
import sys
import threading
import time
from typing import IO

import rtmeg.core.engine.fitting  # noqa: F401 - with every method, before the first refit is due
from rtmeg.live.allocator import steady_allocator
from rtmeg.live.refits import link
from rtmeg.threads import one_thread

PR_SET_PDEATHSIG = 1


def _listen(pipe: IO[bytes], requests: "queue.SimpleQueue[link.Message]") -> None:
    try:
        while True:
            requests.put(link.read(pipe))
    finally:
        os._exit(0)


def _answer(
    end: link.Link, request: link.Message, logged: "queue.SimpleQueue[logging.LogRecord]"
) -> link.Message:
    """What was fitted or why nothing was, and what was logged meanwhile."""
    fitting = end.unpack(request)
    try:
        fitted, failure = fitting.run(time.perf_counter), ""
    except Exception as error:  # noqa: BLE001 - the service reports it
        fitted, failure = None, str(error) or type(error).__name__
    return end.pack((fitted, failure, [logged.get() for _ in range(logged.qsize())]))


def main() -> None:
    if sys.platform == "linux":  # this ends it even within a call that lets no other thread run
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows sends Ctrl-C to it all the same
    steady_allocator()
    requests: queue.SimpleQueue[link.Message] = queue.SimpleQueue()
    logged: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    logging.basicConfig(format="%(message)s", handlers=[logging.handlers.QueueHandler(logged)])
    logging.captureWarnings(True)
    threading.Thread(target=_listen, args=[sys.stdin.buffer, requests], daemon=True).start()
    end = link.Link()
    with os.fdopen(int(sys.argv[1]), "wb") as answers, one_thread():
        link.write(answers, [])
        while True:
            try:
                answer = _answer(end, requests.get(), logged)
            except Exception:  # noqa: BLE001 - something in it cannot be copied
                answer = []
            link.write(answers, answer)
            del answer
