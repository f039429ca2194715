"""A cache that is copied with its owner, so that the refits' process starts with it filled."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """Calls `function`, and keeps its results for the `size` sets of arguments used last."""

    def __init__(self, function: Callable[..., T], size: int = 1) -> None:
        self._function, self._size = function, size
        self._known: dict[tuple[Hashable, ...], T] = {}
        """Replaced and never changed, as another thread may be reading it."""

    def __call__(self, *arguments: Hashable) -> T:
        known = dict(self._known)
        known[arguments] = (
            known.pop(arguments) if arguments in known else self._function(*arguments)
        )
        self._known = dict(list(known.items())[-self._size :])
        return known[arguments]
