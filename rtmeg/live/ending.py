"""The end of a recording when the service stops."""

import logging
import threading
from collections.abc import Sequence

from rtmeg.errors import RtmegError
from rtmeg.outputs.recorder import Recorder

log = logging.getLogger(__name__)
GRACE_S = 1.0
"""A sound disk needs less, so a key that was pressed twice loses nothing."""


def finish(recorders: Sequence[Recorder], impatient: threading.Event) -> None:
    """Wait for the files until the user is `impatient`. Raises if any lacks samples."""
    problems = []
    for each in recorders:
        if not each.wait(GRACE_S):
            text = "Finishing %s; %d samples wait for the disk. Another Ctrl-C gives up."
            log.warning(text, each.path, each.unwritten)
        while not each.wait(0.05) and not impatient.is_set():
            pass
        if each.unwritten:
            total = each.samples + each.unwritten
            problems.append(f"{each.path} lacks the last {each.unwritten} of its {total} samples.")
        elif not each.wait(0):
            problems.append(
                f"{each.path} has all its samples, but the disk has not confirmed them."
            )
        elif each.error:
            log.warning("%s", each.error)
        else:
            log.info("Wrote %s, with %d samples.", each.path, each.samples)
    if problems:
        raise RtmegError(" ".join(problems))
