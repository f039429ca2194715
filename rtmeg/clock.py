"""The clock of all timestamps."""

import sys
import time

from rtmeg import liblsl


def _steady() -> float:
    """C++'s `steady_clock`, which is what liblsl reads."""
    if sys.platform == "darwin":  # Python's own clocks stop there while the machine sleeps
        return time.clock_gettime(time.CLOCK_MONOTONIC_RAW)
    return time.perf_counter()


_read = liblsl.require().local_clock if liblsl.available() else _steady


def now() -> float:
    """Seconds on this machine's LSL clock, which other programs stamp their markers with."""
    return float(_read())
