"""The `rtmeg` command."""

import logging
import signal
import sys
from types import FrameType
from typing import NoReturn

from rtmeg.errors import RtmegError


def _interrupt(number: int, frame: FrameType | None) -> NoReturn:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)  # a second one must not cut the clean-up short
    raise KeyboardInterrupt


def main() -> None:
    signal.signal(signal.SIGINT, _interrupt)
    signal.signal(signal.SIGTERM, _interrupt)
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("rtmeg").setLevel(logging.INFO)
    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace", line_buffering=True)
    try:
        from rtmeg.cli.commands import app

        app()
    except KeyboardInterrupt:
        sys.exit(130)
    except RtmegError as error:
        sys.exit(f"rtmeg: {error}")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        sys.exit(f"rtmeg: {error.strerror or error}{where}. Check the path and the free space.")
