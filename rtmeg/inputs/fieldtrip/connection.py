"""A connection to a buffer. It can only read, since the server may live in the scanner's bridge."""

import contextlib
import socket
import struct
import time

import numpy as np

from rtmeg.arrays import Array
from rtmeg.inputs.fieldtrip import protocol
from rtmeg.inputs.fieldtrip.protocol import BufferHeader, Event, MalformedError

TIMEOUT_S = 3.0
"""For a reply to begin, and for each pause in it."""
SLOWEST_BYTES_PER_S = 100_000
"""A long reply gets the time that it needs at this speed: half a minute for CTF's 3 MB header."""
QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
MOST_HEADER_BYTES, MOST_EVENT_BYTES = 32 << 20, 4 << 20


class Connection:
    """Each request gives None if the server refuses it.

    After an `OSError` or a `MalformedError` the connection is of no further use.
    """

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.create_connection((host, port), TIMEOUT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def header(self) -> BufferHeader | None:
        body = self._ask(protocol.GET_HDR, (), MOST_HEADER_BYTES)
        return None if body is None else protocol.read_buffer_header(body)

    def wait(self, samples: int, events: int, seconds: float) -> tuple[int, int] | None:
        """Both counts, as soon as one exceeds these or the time is up."""
        body = self._ask(protocol.WAIT_DAT, (samples, events, round(1e3 * seconds)), 8)
        return None if body is None else protocol.read_counts(body)

    def samples(self, header: BufferHeader, start: int, stop: int) -> Array | None:
        """(stop - start, channels). The range must not be empty."""
        dtype = np.dtype(protocol.TYPES[header.kind])
        size = protocol.BLOCK_BYTES + (stop - start) * header.channels * dtype.itemsize
        if (body := self._ask(protocol.GET_DAT, (start, stop - 1), size)) is None:
            return None
        block = protocol.read_block(body)
        if block.shape != (stop - start, header.channels) or block.dtype != dtype:
            raise MalformedError("samples that do not fit its header")
        return block

    def events(self, start: int, stop: int) -> list[Event] | None:
        body = self._ask(protocol.GET_EVT, (start, stop - 1), MOST_EVENT_BYTES)
        return None if body is None else list(protocol.read_events(body))

    def close(self) -> None:
        self._socket.close()

    def _ask(self, command: int, numbers: tuple[int, ...], most: int) -> bytes | None:
        deadline = time.monotonic() + TIMEOUT_S
        self._socket.sendall(protocol.message(command, struct.pack(f"<{len(numbers)}I", *numbers)))
        prefix = self._receive(protocol.PREFIX_BYTES, deadline, begun=False)
        version, answer, size = struct.unpack("<" + protocol.PREFIX, prefix)
        known = protocol.success(command), protocol.failure(command)
        if version != protocol.VERSION or answer not in known:
            raise MalformedError("a reply that is not a FieldTrip buffer's")
        if size > most:
            raise MalformedError(f"an oversized reply, of {size} bytes where {most} would do")
        body = self._receive(size, deadline + size / SLOWEST_BYTES_PER_S, begun=True)
        return body if answer == known[0] else None

    def _receive(self, size: int, deadline: float, begun: bool) -> bytes:
        parts: list[bytes] = []
        while size:
            # A process that was suspended must still find the reply that has been waiting for it.
            self._socket.settimeout(min(TIMEOUT_S, max(0.1, deadline - time.monotonic())))
            self._acknowledge()
            if not (part := self._socket.recv(min(size, 1 << 20))):
                if begun or parts:
                    raise MalformedError("a reply that was cut short")
                raise ConnectionResetError(0, "the server has ended")
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def _acknowledge(self) -> None:
        """FieldTrip's server holds back a long reply's body until its prefix is acknowledged,
        which Linux would put off for 40 ms. The option does not last, so each read sets it."""
        if QUICKACK is not None:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, QUICKACK, 1)
