"""The threads that republish LSL marker streams."""

import threading

from rtmeg.core.annotations import marker_text
from rtmeg.inputs.lsl import Inlet
from rtmeg.inputs.source import Marker
from rtmeg.live.runtime import Runtime
from rtmeg.live.side_streams import read_all

POLL_S = 0.1


def read_markers(runtime: Runtime, name: str, stop: threading.Event) -> None:
    """Republish one marker stream, on the clock of the data."""

    def read(inlet: Inlet) -> None:
        inlet.start()
        while not stop.is_set():
            for row, timestamp in zip(*inlet.pull(POLL_S), strict=True):
                runtime.mark(Marker(marker_text(row), timestamp))
            inlet.synchronise()

    read_all(name, "marker", read, runtime.notes, stop)
