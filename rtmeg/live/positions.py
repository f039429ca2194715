"""The thread that reads an LSL stream of head positions."""

import threading

import numpy as np

from rtmeg.errors import RtmegError
from rtmeg.geometry.tracking.given import StreamLocator, as_rows
from rtmeg.inputs.lsl import Inlet
from rtmeg.live.runtime import Runtime
from rtmeg.live.side_streams import read_all

POLL_S = 0.1


def receive_positions(runtime: Runtime, stop: threading.Event) -> None:
    """Hand that stream's samples to the tracker, whenever the config asks for them."""
    while not stop.wait(POLL_S):
        if locator := _locator(runtime):
            _follow(runtime, locator, stop)


def _locator(runtime: Runtime) -> StreamLocator | None:
    locator = runtime.engine.tree.tracker.locator if runtime.engine else None
    return locator if isinstance(locator, StreamLocator) else None


def _follow(runtime: Runtime, locator: StreamLocator, stop: threading.Event) -> None:
    def wanted() -> bool:
        return not stop.is_set() and _locator(runtime) is locator

    def read(inlet: Inlet) -> None:
        labels, texts = inlet.description.labels, inlet.description.format == "string"
        if texts or as_rows(np.zeros((0, len(labels))), labels) is None:
            raise RtmegError(
                f"the {len(labels)} channels of '{locator.name}' are no head position. It takes "
                "the twelve numbers R11 to R33, Tx, Ty and Tz, or the six q1, q2, q3, x, y and z."
            )
        inlet.start()
        while wanted():
            samples, _ = inlet.pull(POLL_S)
            if len(samples) and (rows := as_rows(samples[-1:], labels)) is not None:
                with runtime.lock:
                    locator.offer(rows[0])

    read_all(locator.name, "position", read, runtime.notes, stop, wanted)
