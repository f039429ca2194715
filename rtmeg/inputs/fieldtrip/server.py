"""A buffer on loopback that clients can only read. It answers as FieldTrip's own server does."""

import contextlib
import errno
import os
import socket
import socketserver
import struct
import threading
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.inputs.fieldtrip import protocol
from rtmeg.inputs.fieldtrip.protocol import BufferHeader, Event

KEPT_S = 60.0
"""Older samples are overwritten."""
MOST_REQUEST_BYTES = 12
ANSWER_S = 0.2
"""A program on this machine accepts a connection within this time."""


class BufferServer:
    def __init__(self, port: int, kept_s: float = KEPT_S) -> None:
        self.awaited = threading.Event()
        """Set once a client has been told the counts, or has asked for samples."""
        self._kept_s, self._changed = kept_s, threading.Condition()
        self._header: BufferHeader | None = None
        self._ring = np.zeros((0, 0))
        self._events: deque[Event] = deque(maxlen=protocol.KEPT_EVENTS)
        self._fetched = 0
        self._clients: set[socket.socket] = set()
        try:
            _refuse_busy(port)
            self._listener = _Listener(("127.0.0.1", port), lambda client, *_: self._serve(client))  # type: ignore[arg-type]
        except OSError as error:
            message = f"cannot serve on port {port} ({error.strerror}). Choose another."
            raise RtmegError(message) from error
        self.port: int = self._listener.server_address[1]
        threading.Thread(target=self._listener.serve_forever, args=[0.05], daemon=True).start()

    def begin(self, header: BufferHeader) -> None:
        """Start a measurement, and discard the one before."""
        shape = max(1, round(self._kept_s * header.sfreq)), header.channels
        with self._changed:
            self._header, self._fetched = replace(header, samples=0, events=0), 0
            self._ring = np.empty(shape, protocol.TYPES[header.kind])
            self._events.clear()

    def put(self, samples: Array, events: Iterable[Event] = ()) -> None:
        """The events' samples count from the first of these."""
        with self._changed:
            header = self._header
            assert header
            self._ring[(header.samples + np.arange(len(samples))) % len(self._ring)] = samples
            new = [event._replace(sample=event.sample + header.samples) for event in events]
            self._events.extend(new)
            counts = header.samples + len(samples), header.events + len(new)
            self._header = replace(header, samples=counts[0], events=counts[1])
            self._changed.notify_all()

    def linger(self, seconds: float) -> None:
        """Wait at most this long for a client to fetch the last sample."""
        with self._changed:
            if self._clients:
                self._changed.wait_for(lambda: self._fetched >= self._counts()[0], seconds)

    def close(self) -> None:
        self._listener.shutdown()
        self._listener.server_close()
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _serve(self, client: socket.socket) -> None:
        self._clients.add(client)
        with contextlib.suppress(OSError, struct.error), client.makefile("rb") as requests:
            while prefix := requests.read(protocol.PREFIX_BYTES):
                order = "<" if prefix[0] else ">"
                version, command, size = struct.unpack(order + protocol.PREFIX, prefix)
                if version != protocol.VERSION:
                    break
                numbers = struct.unpack(
                    f"{order}{min(size, MOST_REQUEST_BYTES) // 4}I",
                    requests.read(min(size, MOST_REQUEST_BYTES)),
                )
                self.send(client, self.reply(command, numbers, order))
                if size > MOST_REQUEST_BYTES:  # it tries to write
                    break
        self._clients.discard(client)

    def send(self, client: socket.socket, reply: bytes) -> None:
        """At once and in one piece, whereas FieldTrip's server lets a long reply wait."""
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(reply)

    def reply(self, command: int, numbers: tuple[int, ...], order: str) -> bytes:
        with self._changed:
            body = self._body(command, numbers, order)
        answer = protocol.failure(command) if body is None else protocol.success(command)
        return protocol.message(answer, body or b"", order)

    def _counts(self) -> tuple[int, int]:
        return (self._header.samples, self._header.events) if self._header else (0, 0)

    def _body(self, command: int, numbers: tuple[int, ...], order: str) -> bytes | None:
        if not (header := self._header):
            return None
        if command == protocol.GET_HDR:
            return protocol.write_buffer_header(header, order)
        self.awaited.set()  # no sample can be put before the lock is free
        if command == protocol.WAIT_DAT and len(numbers) == 3:
            self._changed.wait_for(
                lambda: self._counts()[0] > numbers[0] or self._counts()[1] > numbers[1],
                numbers[2] / 1e3,
            )
            return struct.pack(order + protocol.COUNTS, *self._counts())
        if command == protocol.GET_DAT and (
            held := _held(numbers, header.samples, len(self._ring))
        ):
            self._fetched = held.stop
            self._changed.notify_all()
            return protocol.write_block(self._ring[np.array(held) % len(self._ring)], order)
        if command == protocol.GET_EVT and (
            held := _held(numbers, header.events, len(self._events))
        ):
            return b"".join(
                protocol.write_event(self._events[i - header.events], order) for i in held
            )
        return None


class _Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = os.name == "posix"  # on Windows it would share a port that is in use
    daemon_threads = True


def _refuse_busy(port: int) -> None:
    """Windows and macOS let a server on loopback take the clients of one on all addresses."""
    with socket.socket() as probe:
        probe.settimeout(ANSWER_S)
        if port and not probe.connect_ex(("127.0.0.1", port)):
            raise OSError(errno.EADDRINUSE, "Address already in use")


def _held(numbers: tuple[int, ...], count: int, kept: int) -> range | None:
    """The range that was asked for, or everything, if all of it is there."""
    oldest = max(0, count - kept)
    first, last = numbers if len(numbers) == 2 else (oldest, protocol.NEVER)
    stop = count if last == protocol.NEVER else last + 1
    return range(first, stop) if oldest <= first and stop <= count else None
