"""The clock of all timestamps."""

import pylsl


def now() -> float:
    """Seconds on this machine's LSL clock, which other programs stamp their markers with."""
    return float(pylsl.local_clock())
