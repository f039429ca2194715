"""The end of the process."""

import atexit
import contextlib
import logging
import os
import sys
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def safe_exit() -> Iterator[None]:
    """Leave without unloading the libraries, if a thread may still be computing in one.

    OpenBLAS frees its buffers as the process ends, and a product that is under way then ends in a
    segmentation fault. In SciPy's C++ it ends in an abort. A thread that is busy with a fit cannot
    be stopped, and may take too long to wait for.
    """
    status = 1

    def leave() -> None:
        if threading.active_count() > 1:
            logging.shutdown()
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status)

    atexit.register(leave)  # it runs after all that is registered later
    try:
        yield
        status = 0
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
        raise
