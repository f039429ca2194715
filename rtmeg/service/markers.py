"""The threads that republish LSL marker streams."""

import threading
from typing import Any

from rtmeg.errors import RtmegError
from rtmeg.inputs.lsl import first_named
from rtmeg.inputs.source import LostError
from rtmeg.service.runtime import Runtime

POLL_S = 0.1


def read_markers(runtime: Runtime, name: str, stop: threading.Event) -> None:
    """Republish one marker stream, on the clock of the data."""
    topic = f"markers/{name}"
    while not stop.is_set():
        runtime.notes[topic] = f"The marker stream '{name}' is not in reach."
        try:
            if not (inlet := first_named(name)):
                stop.wait(0.5)
                continue
            inlet.start()
            del runtime.notes[topic]
            while not stop.is_set():
                samples, timestamps = inlet.pull(POLL_S)
                with runtime.lock:
                    for row, timestamp in zip(samples, timestamps, strict=True):
                        if runtime.engine and not stop.is_set():
                            runtime.outputs.mark(" ".join(map(_label, row)), timestamp)
                inlet.synchronise()
        except (LostError, RtmegError):
            stop.wait(0.2)


def _label(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else f"{value:.10g}"
