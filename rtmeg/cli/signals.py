"""Ctrl-C and its like."""

import signal
import threading
from types import FrameType
from typing import NoReturn

STOPPING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
IMPATIENT = threading.Event()
"""Set by a second one, which must not cut the clean-up short by itself."""


def _interrupt(number: int, frame: FrameType | None) -> NoReturn:
    for each in STOPPING:
        signal.signal(each, signal.SIG_IGN)
    signal.signal(signal.SIGINT, lambda *_: IMPATIENT.set())
    raise KeyboardInterrupt


def stop_on_signals() -> None:
    for each in STOPPING:
        if each in STOPPING[:2] or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
            signal.signal(each, _interrupt)
