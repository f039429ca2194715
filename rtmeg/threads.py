"""How the cores are used.

Linear algebra gets one thread. The matrices are small: more threads only add latency, and compete
with the block path. On recordings, a second thread prepares the next piece of work.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401 - only libraries that are loaded can be limited
from threadpoolctl import ThreadpoolController

VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
"""A user who sets one of these has chosen a number of threads, and that stands."""
T = TypeVar("T")
R = TypeVar("R")
_lock = threading.Lock()
_limits = contextlib.ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS for the whole process, until the last of all overlapping uses has ended."""
    global _users
    with _lock:
        if not _users and not any(map(os.environ.get, VARIABLES)):
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


def ahead(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, with the next result made on another thread while the caller uses this one."""
    with ThreadPoolExecutor(1) as pool:
        last = None
        for item in items:
            ready, last = last, pool.submit(work, item)
            if ready:
                yield ready.result()
        if last:
            yield last.result()
