"""The ZeroMQ publisher."""

import errno
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zmq

from rtmeg.config.sections import Publish
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.errors import RtmegError
from rtmeg.outputs import wire
from rtmeg.outputs.doorkeeper import keep_door
from rtmeg.outputs.keys import client_keys, read_key

QUEUE_MESSAGES = 2000
"""Beyond this many, a slow subscriber's messages are dropped; it sees that in `seq`."""
_MORE, _READABLE = int(zmq.SNDMORE), int(zmq.POLLIN)


class Publisher:
    """Sends only what somebody subscribed to. Calls must not overlap."""

    def __init__(self, settings: Publish) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._send_frame = super(zmq.Socket, self._socket).send  # without pyzmq's wrapper
        self._run = uuid.uuid4().hex[:12]
        self._encoders: dict[str, wire.Encoder] = {}
        self._prefixes: set[bytes] = set()
        self._wanted: set[str] = set()
        self._meta_seq = 0
        self.streams: dict[str, Any] = {}
        """The content of the latest `meta/` message."""
        try:
            self._bind(settings)
        except BaseException:
            self.close()
            raise
        self.address: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _bind(self, settings: Publish) -> None:
        socket = self._socket
        socket.linger, socket.sndhwm = 200, QUEUE_MESSAGES
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        socket.setsockopt(zmq.MAXMSGSIZE, 4096)  # subscribers send only handshakes and topics
        socket.setsockopt(zmq.TCP_KEEPALIVE, 1)
        if settings.curve_key:
            self._secure(settings.curve_key, settings.curve_clients)
        try:
            socket.bind(settings.zmq.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            if error.errno in (errno.EADDRINUSE, zmq.EADDRINUSE):
                message = (
                    f"{settings.zmq} is in use. Stop the other program or choose another port."
                )
            else:
                message = f"cannot bind {settings.zmq} ({error.strerror}). Write it like"
                message += " tcp://127.0.0.1:5556."
            raise RtmegError(message, "publish.zmq") from error

    def _secure(self, key: Path, clients: Path | None) -> None:
        self._socket.curve_secretkey = read_key(key, "secret", "publish.curve_key")
        if clients:
            keep_door(self._context, client_keys(clients))
        self._socket.curve_server = True

    def describe(self, layouts: Mapping[str, Layout], notes: Mapping[str, dict[str, Any]]) -> None:
        """Declare the streams, with further `notes` on each. A change is sent to subscribers."""
        streams = {}
        for name, layout in layouts.items():
            encoder = self._encoders.setdefault(name, wire.Encoder(name, self._run))
            encoder.describe(layout)
            streams[name] = vars(layout) | notes[name] | {"layout": encoder.layout_number}
        if streams != self.streams:
            self.streams = streams
            self._choose()
            self._send_meta()

    def poll(self) -> None:
        """Note new subscribers, and tell them what there is."""
        greet = False
        while int(self._socket.getsockopt(zmq.EVENTS)) & _READABLE:
            event = self._socket.recv()
            if event[:1] == b"\1":
                self._prefixes.add(event[1:])
                greet = True
            elif event[:1] == b"\0":
                self._prefixes.discard(event[1:])
            self._choose()
        if greet and self.streams:
            self._send_meta()

    def send(self, name: str, block: SampleBlock, labels: Sequence[str] = ()) -> None:
        """ZeroMQ's own thread takes it from here, while the caller goes on."""
        if name in self._wanted:
            self._send(self._encoders[name].frames(block, labels))
        self._encoders[name].count(block)

    def samples(self, name: str) -> int:
        """How many samples of this stream have been published."""
        return self._encoders[name].samples

    def _choose(self) -> None:
        prefixes = tuple(self._prefixes)
        self._wanted = {n for n, each in self._encoders.items() if each.topic.startswith(prefixes)}

    def _send(self, frames: wire.Frames) -> None:
        send = self._send_frame
        send(frames[0], _MORE)
        send(frames[1], _MORE)
        send(frames[2], _MORE)
        send(frames[3])

    def _send_meta(self) -> None:
        self._send(wire.meta_frames(self._run, self._meta_seq, self.streams))
        self._meta_seq += 1

    def close(self) -> None:
        self._socket.close()
        self._context.term()
