"""The `rtmeg` command."""

import logging
import sys

from rtmeg.cli.signals import stop_on_signals
from rtmeg.errors import RtmegError


def main() -> None:
    stop_on_signals()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("rtmeg").setLevel(logging.INFO)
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
