"""LSL streams beside the input, whose senders may restart at any time."""

import contextlib
import threading
from collections.abc import Callable

from rtmeg.errors import RtmegError
from rtmeg.inputs.lsl import Inlet, senders_named
from rtmeg.inputs.source import LostError
from rtmeg.live.notes import Notes

PAUSE_S = 0.3
"""Between two searches. With theirs, a new sender is read within about two seconds."""


def read_all(
    name: str,
    what: str,
    read: Callable[[Inlet], None],
    notes: Notes,
    stop: threading.Event,
    wanted: Callable[[], bool] = lambda: True,
) -> None:
    """Call `read` in a thread of its own for every sender of this name, while they are `wanted`.

    A program that restarts often leaves its old outlet behind, and only samples tell which lives.
    """
    readers: dict[str, threading.Thread] = {}
    topic, absent = f"{what}/{name}", f"The {what} stream '{name}' is not in reach."

    def run(connect: Callable[[], Inlet]) -> None:
        try:
            with contextlib.closing(connect()) as inlet:
                read(inlet)
        except LostError as error:
            if error.count:
                notes.report(f"'{name}' ended, and its last {error.count} {what}s went with it.")
        except RtmegError as error:
            notes.report(f"The {what} stream cannot be read: {error.message}")

    notes.hold(topic, absent)
    while wanted() and not stop.is_set():
        senders = senders_named(name)
        readers = {key: thread for key, thread in readers.items() if thread.is_alive()}
        for key in senders.keys() - readers.keys():
            readers[key] = threading.Thread(target=run, args=[senders[key]], name=name, daemon=True)
            readers[key].start()
        several = (
            f"{len(readers)} {what} streams are named '{name}', and all are read. Close old ones."
        )
        notes.hold(topic, several if len(readers) > 1 else None if readers else absent)
        stop.wait(PAUSE_S)
    notes.hold(topic, None)
