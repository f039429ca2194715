"""Keep the memory of a long run flat, and the interpreter's pauses short."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
SWITCH_S = 2e-4
"""A block gives up the interpreter lock dozens of times, and a busy thread keeps it this long each
time. With Python's 5 ms, an import in a request delays blocks by over 100 ms."""


def _glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def steady_allocator() -> None:
    """Left to itself, glibc keeps each thread's largest arrays in a heap that never shrinks."""
    _glibc("mallopt", M_MMAP_THRESHOLD, 1 << 20)
    _glibc("mallopt", M_TRIM_THRESHOLD, 8 << 20)
    _glibc("mallopt", M_ARENA_MAX, 4)


@contextlib.contextmanager
def short_pauses() -> Iterator[None]:
    """Threads take turns quickly, and the garbage collector skips all that exists by now.

    A full collection of the libraries' own objects would stall about ten blocks.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_S)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


def release_memory(collect: bool = True) -> None:
    """Give back what replaced stages and closed connections held. To `collect` takes 30 ms."""
    if collect:
        gc.collect()
    _glibc("malloc_trim", 0)
