"""Objects between two processes, each of them sent only once.

A refit needs tens of megabytes, most of which the last one needed too, and it tells by identity
what has changed. So both ends number the large arrays and the objects that they have exchanged,
and later messages hold the numbers in their place. What has been exchanged must not change, but
for its caches.
"""

import io
import pickle
import struct
import weakref
from collections.abc import Sequence
from typing import IO, Any

import cloudpickle
import numpy as np

LARGE_BYTES = 4096
"""A smaller array is sent again, which is as quick as keeping track of it."""
Message = Sequence[Any]
"""Buffers: a pickle, and then the contents of its arrays."""


def write(pipe: IO[bytes], message: Message) -> None:
    pipe.write(struct.pack(f"<{len(message) + 1}Q", len(message), *map(len, message)))
    pipe.writelines(message)
    pipe.flush()


def read(pipe: Any) -> Message:
    """Raises `EOFError` if the other end has gone."""

    def take(size: int) -> Any:
        if pipe.readinto(buffer := np.empty(size, np.uint8)) != size:
            raise EOFError
        return buffer

    sizes = take(8 * take(8).view("<u8").item()).view("<u8")
    return [take(size) for size in sizes.tolist()]


def _numbered(thing: object) -> bool:
    if type(thing) is np.ndarray:
        return thing.nbytes >= LARGE_BYTES
    kind = type(thing)
    return bool(kind.__dictoffset__ and kind.__weakrefoffset__) and (
        kind.__hash__ is object.__hash__ and not isinstance(thing, type)
    )


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, known: dict[int, Any]) -> None:
        self.file, self.buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        super().__init__(self.file, 5, self.buffers.append)
        self._numbers = {id(thing): number for number, thing in known.items()}
        self.new: dict[int, Any] = {}

    def persistent_id(self, thing: object) -> int | None:
        if (number := self._numbers.get(id(thing))) is None and _numbered(thing):
            self.new[id(thing)] = thing
        return number


class _Unpickler(pickle.Unpickler):
    known: dict[int, Any]

    def persistent_load(self, number: int) -> Any:
        return self.known[number]


class Link:
    """One end. The two take turns, and the one that begins may `release` after each answer.

    If `pack` fails, nothing has changed. If `unpack` fails, the two no longer agree.
    """

    def __init__(self) -> None:
        self._known: dict[int, Any] = {}
        self._released: dict[int, weakref.ref[Any]] = {}
        self._count = 0

    def release(self) -> None:
        """Keep nothing alive. What this end no longer has by its next message, the other drops."""
        self._released |= {number: weakref.ref(thing) for number, thing in self._known.items()}
        self._known = {}

    def pack(self, content: object) -> Message:
        alive = ((number, reference()) for number, reference in self._released.items())
        known = self._known | {number: thing for number, thing in alive if thing is not None}
        pickler = _Pickler(known)
        pickler.dump(content)
        new = list(pickler.new.values())
        pickler.dump((new, self._released.keys() - known.keys()))
        self._known, self._released = known, {}
        self._learn(new)
        return [pickler.file.getvalue(), *(each.raw() for each in pickler.buffers)]

    def unpack(self, message: Message) -> Any:
        unpickler = _Unpickler(io.BytesIO(message[0]), buffers=message[1:])
        unpickler.known = self._known
        content, (new, dropped) = unpickler.load(), unpickler.load()
        for number in dropped:
            del self._known[number]
        self._learn(new)
        return content

    def _learn(self, new: list[Any]) -> None:
        self._known.update(enumerate(new, self._count))
        self._count += len(new)
