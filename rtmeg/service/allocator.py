"""Keep the memory of a long run flat."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def _glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def steady_allocator() -> None:
    """Left to itself, glibc keeps each thread's largest arrays in a heap that never shrinks."""
    _glibc("mallopt", M_MMAP_THRESHOLD, 1 << 20)
    _glibc("mallopt", M_TRIM_THRESHOLD, 8 << 20)
    _glibc("mallopt", M_ARENA_MAX, 4)


@contextlib.contextmanager
def short_collections() -> Iterator[None]:
    """A full collection stalls several blocks, so in this context only `release_memory` runs one.

    All that exists by now is left out even of those.
    """
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(700, 10, 2**31 - 1)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def release_memory(cycles: bool = True) -> None:
    """Give back what replaced stages and closed connections held."""
    if cycles:
        gc.collect()
    _glibc("malloc_trim", 0)
