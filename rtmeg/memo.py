"""Caches that let their owner go."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

T = TypeVar("T")


def cached_method(method: Callable[..., T], size: int) -> Callable[..., T]:
    """`lru_cache` for a bound method, which its object may keep without forming a cycle.

    The service runs no full garbage collection while samples flow, so a cycle would stay.
    """
    reference: Any = weakref.WeakMethod(method)
    return lru_cache(size)(lambda *arguments: reference()(*arguments))
