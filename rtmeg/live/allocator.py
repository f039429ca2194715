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
    """The garbage collector skips all that exists by now, such as the libraries' own objects.

    A full collection would otherwise stall about ten blocks.
    """
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def release_memory() -> None:
    """Give back what replaced stages and closed connections held."""
    gc.collect()
    _glibc("malloc_trim", 0)
