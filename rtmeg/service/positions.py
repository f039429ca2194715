"""The thread that reads an LSL stream of head positions."""

import contextlib
import threading

import numpy as np

from rtmeg.errors import RtmegError
from rtmeg.inputs.lsl import Inlet, first_named
from rtmeg.inputs.source import LostError
from rtmeg.service.runtime import Runtime
from rtmeg.tracking.given import StreamLocator, as_rows
from rtmeg.tracking.tracker import STALE_S

POLL_S = 0.1
TOPIC = "positions"


def receive_positions(runtime: Runtime, stop: threading.Event) -> None:
    """Hand that stream's samples to the tracker, whenever the config asks for them."""
    while not stop.wait(POLL_S):
        if not (locator := _locator(runtime)):
            runtime.notes.pop(TOPIC, None)
            continue
        with contextlib.suppress(LostError, RtmegError):
            if inlet := first_named(locator.name):
                with contextlib.closing(inlet):
                    _pump(runtime, inlet, locator, stop)


def _locator(runtime: Runtime) -> StreamLocator | None:
    locator = runtime.engine.tree.tracker.locator if runtime.engine else None
    return locator if isinstance(locator, StreamLocator) else None


def _pump(runtime: Runtime, inlet: Inlet, locator: StreamLocator, stop: threading.Event) -> None:
    """It ends after a long silence, as the sender may have been replaced."""
    labels, silent = inlet.description.labels, 0.0
    if inlet.description.format == "string" or as_rows(np.zeros((0, len(labels))), labels) is None:
        runtime.notes[TOPIC] = (
            f"The {len(labels)} channels of '{locator.name}' are no head position. It takes the "
            "twelve numbers R11 to R33, Tx, Ty and Tz, or the six q1, q2, q3, x, y and z."
        )
        stop.wait(STALE_S)
        return
    runtime.notes.pop(TOPIC, None)
    inlet.start()
    while not stop.is_set() and _locator(runtime) is locator and silent < 2 * STALE_S:
        samples, _ = inlet.pull(POLL_S)
        silent = 0.0 if len(samples) else silent + POLL_S
        if len(samples) and (rows := as_rows(samples[-1:], labels)) is not None:
            with runtime.lock:
                locator.offer(rows[0])
