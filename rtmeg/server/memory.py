"""Give back what replaced stages and closed connections held."""

import ctypes
import gc
import sys


def release_memory() -> None:
    """The block path makes too little garbage to set off a full collection by itself."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # glibc keeps freed memory in each thread's arena
