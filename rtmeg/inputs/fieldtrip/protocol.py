"""The messages of the FieldTrip buffer, protocol version 1.

`order` is a byte order as `struct` writes it. It is the client's choice.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array

VERSION = 1
GET_HDR, GET_DAT, GET_EVT, WAIT_DAT = 0x201, 0x202, 0x203, 0x402
NAMES, SCALES, CTF_RES4, FIF_HEADER, FIF_ISOTRAK, FIF_HPI_RESULT = 1, 3, 7, 8, 9, 10
"""Kinds of a header's chunks."""
TYPES = ("S1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
"""NumPy's names for the data types, by their numbers."""
NEVER = 0xFFFFFFFF
"""A count that is never exceeded; as the end of a range, the newest."""
KEPT_EVENTS = 100
"""The reference server forgets older ones."""
PREFIX, COUNTS, _HEADER, _BLOCK, _EVENT = "HHI", "II", "IIIfII", "IIII", "IIIIiiiI"
PREFIX_BYTES, BLOCK_BYTES = struct.calcsize(PREFIX), struct.calcsize(_BLOCK)


class MalformedError(Exception):
    """A message breaks the protocol. The text says how, and follows "it sent"."""


@dataclass(frozen=True)
class BufferHeader:
    """Two are equal if they describe the same measurement, however far it has come."""

    channels: int
    sfreq: float
    kind: int
    """Of the samples; see `TYPES`."""
    chunks: Mapping[int, bytes] = field(default_factory=dict, repr=False)
    samples: int = field(default=0, compare=False)
    events: int = field(default=0, compare=False)


class Event(NamedTuple):
    kind: str | Array
    value: str | Array
    sample: int


def success(command: int) -> int:
    return command & 0xFF00 | 4


def failure(command: int) -> int:
    return command & 0xFF00 | 5


def message(command: int, body: bytes = b"", order: str = "<") -> bytes:
    return struct.pack(order + PREFIX, VERSION, command, len(body)) + body


def _fields(layout: str, body: bytes, start: int = 0) -> tuple[tuple[int, ...], int]:
    """A record, and where it ends."""
    if (end := start + struct.calcsize("<" + layout)) > len(body):
        raise MalformedError("a record that is cut short")
    return struct.unpack_from("<" + layout, body, start), end


def _values(body: bytes, start: int, kind: int, count: int) -> tuple[Array, int]:
    if kind >= len(TYPES):
        raise MalformedError(f"the unknown data type {kind}")
    dtype = np.dtype("<" + TYPES[kind])
    if (end := start + count * dtype.itemsize) > len(body):
        raise MalformedError("fewer values than it announced")
    return np.frombuffer(body, dtype, count, start), end


def read_counts(body: bytes) -> tuple[int, int]:
    samples, events = _fields(COUNTS, body)[0]
    return samples, events


def read_buffer_header(body: bytes) -> BufferHeader:
    (channels, samples, events, sfreq, kind, _), start = _fields(_HEADER, body)
    chunks = {}
    while start < len(body):
        (number, size), start = _fields(COUNTS, body, start)
        content, start = _values(body, start, 1, size)
        chunks[number] = content.tobytes()
    _values(b"", 0, kind, 0)
    return BufferHeader(channels, float(np.nan_to_num(sfreq)), kind, chunks, samples, events)


def write_buffer_header(header: BufferHeader, order: str = "<") -> bytes:
    chunks = b"".join(
        struct.pack(order + COUNTS, number, len(content)) + content
        for number, content in header.chunks.items()
    )
    counts = header.channels, header.samples, header.events
    return struct.pack(order + _HEADER, *counts, header.sfreq, header.kind, len(chunks)) + chunks


def read_block(body: bytes) -> Array:
    """(samples, channels)."""
    (channels, count, kind, _), start = _fields(_BLOCK, body)
    return _values(body, start, kind, channels * count)[0].reshape(count, channels)


def kind_of(values: Array) -> int:
    return TYPES.index(values.dtype.str[1:])


def _bytes(values: Array, order: str) -> bytes:
    return bytes(values.astype(values.dtype.newbyteorder(order)).tobytes())  # type: ignore[arg-type]


def write_block(samples: Array, order: str = "<") -> bytes:
    sizes = samples.shape[1], len(samples), kind_of(samples), samples.nbytes
    return struct.pack(order + _BLOCK, *sizes) + _bytes(samples, order)


def read_events(body: bytes) -> Iterator[Event]:
    start = 0
    while start < len(body):
        (*arrays, sample, _, _, size), start = _fields(_EVENT, body, start)
        kind, middle = _values(body, start, *arrays[:2])
        value = _values(body, middle, *arrays[2:])[0]
        yield Event(_text_or_numbers(kind), _text_or_numbers(value), sample)
        start += size


def _text_or_numbers(values: Array) -> str | Array:
    return values if kind_of(values) else values.tobytes().rstrip(b"\0").decode(errors="replace")


def write_event(event: Event, order: str = "<") -> bytes:
    kind, value = (
        np.frombuffer(each.encode(), "S1") if isinstance(each, str) else each for each in event[:2]
    )
    content = _bytes(kind, order) + _bytes(value, order)
    sizes = kind_of(kind), kind.size, kind_of(value), value.size
    return struct.pack(order + _EVENT, *sizes, event.sample, 0, 0, len(content)) + content
