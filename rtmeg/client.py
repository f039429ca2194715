"""Read rtmeg's streams. This module needs only numpy and pyzmq, and may be copied by itself.

from rtmeg.client import Client

with Client("rois") as client:
    for block in client:
        print(block["left"].mean(), block.flags, block.missed)
"""

import json
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from typing import Any, Self

import numpy as np
import zmq
import zmq.auth
from numpy.typing import NDArray

__all__ = ["Block", "Client"]

_NEVER_SKIPPED = ("markers", "triggers")
_QUEUE = 1000
"""Messages that wait here. Once it is full, the service may be dropping the newest ones."""
_DOUBT_S, _SETTLE_S = 0.5, 0.05
"""A latest block that is this much older than the one before was may not be the latest. The client
then reads on for so long, in which a backlog shows."""
_LONGEST_BLOCK_S = 1.5
_KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 5, zmq.TCP_KEEPALIVE_INTVL: 1}
"""Without it, a service whose computer lost power would never be connected to again."""


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of one stream."""

    stream: str
    """The stream's name."""
    data: NDArray[np.float32]
    """(samples, channels), read-only, in the `units` that `Client.describe` gives, such as T."""
    timestamps: NDArray[np.float64]
    """(samples,), in seconds on the service's LSL clock."""
    channels: tuple[str, ...]
    """The names of the columns of `data`."""
    sfreq: float
    """In Hz; 0 for markers."""
    flags: frozenset[str]
    """Empty for sound samples; see docs/wire-format.md."""
    seq: int
    """Counts this stream's blocks since the service started."""
    first_sample: int
    """The samples that this stream published before this block."""
    revision: int
    """Rises with each new operator of the stream."""
    lost: int
    """Input samples that never reached the service's streams, just before this block."""
    missed: int
    """Samples that the service published but this client did not return, just before it."""
    labels: tuple[str, ...]
    """The text of each sample of `markers`; empty for other streams."""

    def __getitem__(self, channel: str) -> NDArray[np.float32]:
        """The samples (samples,) of the channel with this name."""
        if channel not in self.channels:
            known = ", ".join(self.channels[:8]) + (", ..." if len(self.channels) > 8 else "")
            raise KeyError(f"'{self.stream}' has no channel '{channel}'. It has: {known}")
        return self.data[:, self.channels.index(channel)]


class Client:
    """A subscription to one or more streams. A restart of the service shows as a `gap`.

    Args:
        streams: A stream's name, or several.
        address: The service's `publish.zmq`.
        latest: Return only the newest block of each stream, and skip what queued up before it.
            Markers and triggers are never skipped. After a long absence, a block that may not be
            the newest has the flag `stale`.
        timeout: Seconds after which waiting raises `TimeoutError`; None waits for ever.
        server_key: The service's public `.key` file, if it uses CURVE.
        client_key: This client's `.key_secret` file, if the service admits only known clients.
    """

    def __init__(
        self,
        streams: str | Sequence[str],
        address: str = "tcp://127.0.0.1:5556",
        *,
        latest: bool = False,
        timeout: float | None = None,
        server_key: str | PathLike[str] | None = None,
        client_key: str | PathLike[str] | None = None,
    ) -> None:
        self._names = [streams] if isinstance(streams, str) else list(streams)
        self._address, self._latest, self._timeout = address, latest, timeout
        self._meta: dict[str, Any] | None = None
        self._channels: dict[tuple[str, str, int], tuple[str, ...]] = {}
        self._expected: dict[str, tuple[str, int]] = {}
        self._unnamed: deque[tuple[str, dict[str, Any], bytes, bytes]] = deque(maxlen=10_000)
        self._ready: deque[Block] = deque()
        self._skipped: dict[str, Block] = {}
        self._lags: dict[str, float] = {}
        self._born = self._reconnected = time.monotonic()
        self._keys: dict[str, bytes] = {}
        if server_key:
            public, secret = (
                zmq.auth.load_certificate(fspath(client_key)) if client_key else zmq.curve_keypair()
            )
            if secret is None:
                raise ValueError(f"{client_key} holds no secret key. Name the .key_secret file.")
            server = zmq.auth.load_certificate(fspath(server_key))[0]
            self._keys = {
                "curve_publickey": public,
                "curve_secretkey": secret,
                "curve_serverkey": server,
            }
        self._socket = self._connect()

    def _connect(self) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        for number, value in {zmq.LINGER: 0, zmq.RCVHWM: _QUEUE, **_KEEPALIVE}.items():
            socket.setsockopt(number, value)
        for option, key in self._keys.items():
            setattr(socket, option, key)
        socket.connect(self._address)
        for name in [*self._names, "meta"]:
            socket.subscribe(f"{name}/")
        return socket

    def describe(self) -> dict[str, dict[str, Any]]:
        """The latest description of every stream: channels, units, rate, delay, bad channels.

        It waits for the service, so no block that is published after it returns is missed.

        Returns:
            By stream: `channels`, `types`, `units`, `sfreq` in Hz, `delay_s`, `bads` and more.

        Raises:
            LookupError: If the service has no stream of a name that was asked for.
        """
        deadline = self._deadline(self._timeout)
        while self._meta is None:
            self._wait(deadline)
        return dict(self._meta["streams"])

    def receive(self, timeout: float | None = None) -> Block:
        """The next block of any of the streams.

        Args:
            timeout: Seconds to wait, in place of the client's own.

        Raises:
            TimeoutError: If nothing came in that time.
        """
        deadline = self._deadline(self._timeout if timeout is None else timeout)
        while True:
            if self._latest:
                self._catch_up()
            if self._ready:
                return self._ready.popleft()
            if not self._skipped:
                self._wait(deadline)
                continue
            try:
                self._wait(min(deadline, self._reconnected + _LONGEST_BLOCK_S))
            except TimeoutError:
                self._ready += [
                    replace(b, flags=b.flags | {"stale"}) for b in self._skipped.values()
                ]
                self._skipped.clear()

    def close(self) -> None:
        """End the subscription. Leaving a `with` block does the same."""
        self._socket.close()

    def __iter__(self) -> Iterator[Block]:
        """Yield each block as `receive` returns it, without end."""
        while True:
            yield self.receive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @staticmethod
    def _deadline(timeout: float | None) -> float:
        return float("inf") if timeout is None else time.monotonic() + timeout

    def _wait(self, deadline: float) -> None:
        # Short polls let Ctrl-C through on Windows.
        while not self._socket.poll(int(1e3 * min(0.2, max(0, deadline - time.monotonic())))):
            if time.monotonic() >= deadline:
                hint = "Is its input flowing?" if self._meta else "Is rtmeg running there?"
                raise TimeoutError(f"nothing came from {self._address} in time. {hint}")
        self._read()

    def _drain(self, seconds: float = 0.0) -> int:
        count, end = 0, time.monotonic() + seconds
        while self._socket.poll(int(1e3 * max(0, end - time.monotonic()))):
            self._read()
            count += 1
        return count

    def _present_lags(self) -> dict[str, float]:
        now, blocks = time.monotonic(), [b for b in self._ready if b.stream not in _NEVER_SKIPPED]
        return {block.stream: now - float(block.timestamps[-1]) for block in blocks}

    def _catch_up(self) -> None:
        """Leave in `_ready` only blocks that are the newest of their stream."""
        count, age = self._drain(), time.monotonic() - self._born
        lags = self._present_lags()
        if any(lag - self._lags.get(name, lag - age) > _DOUBT_S for name, lag in lags.items()):
            count += self._drain(_SETTLE_S)
        self._lags |= self._present_lags()
        if count >= 0.9 * _QUEUE:
            self._reconnect()

    def _reconnect(self) -> None:
        """What waits behind a full queue is old. Its markers count until a new one flows."""
        fresh, end = self._connect(), time.monotonic() + 1
        while not fresh.poll(1) and time.monotonic() < end:
            self._drain()
        self._drain()
        self._socket.close()
        self._socket, self._reconnected = fresh, time.monotonic()
        self._skipped |= {b.stream: b for b in self._ready if b.stream not in _NEVER_SKIPPED}
        self._ready = deque(block for block in self._ready if block.stream in _NEVER_SKIPPED)

    def _read(self) -> None:
        topic, text, stamps, samples = self._socket.recv_multipart()
        name, header = topic[:-1].decode(), json.loads(text)
        if header["v"] != 1:
            raise RuntimeError(f"the service speaks wire format {header['v']}. Update this client.")
        if name == "meta":
            self._learn(header)
        elif self._unnamed or not self._accept(name, header, stamps, samples):
            if len(self._unnamed) % 500 == 0:
                self._socket.subscribe("meta/")  # its description has not come: ask again
            self._unnamed.append((name, header, stamps, samples))

    def _learn(self, meta: dict[str, Any]) -> None:
        first, self._meta = self._meta is None, meta
        for name, stream in meta["streams"].items():
            if name in self._names:
                self._channels[meta["run"], name, stream["layout"]] = tuple(stream["channels"])
        while self._unnamed:
            self._accept(*self._unnamed.popleft())
        if first and (unknown := [name for name in self._names if name not in meta["streams"]]):
            known = ", ".join(meta["streams"])
            raise LookupError(f"the service has no stream '{unknown[0]}'. It has: {known}")

    def _accept(self, name: str, header: dict[str, Any], stamps: bytes, samples: bytes) -> bool:
        channels = self._channels.get((header["run"], name, header["layout"]))
        if channels is None:
            return False
        timestamps = np.frombuffer(stamps, "<f8")
        first = header["first_sample"]
        run, expected = self._expected.get(name, (header["run"], first))
        restarted = run != header["run"]
        if first < expected and not restarted:  # both connections had it
            return True
        block = Block(
            stream=name,
            data=np.frombuffer(samples, "<f4").reshape(len(timestamps), header["n_channels"]),
            timestamps=timestamps,
            channels=channels,
            sfreq=header["sfreq"],
            flags=frozenset(header["flags"] + ["gap"] * restarted),
            seq=header["seq"],
            first_sample=first,
            revision=header["revision"],
            lost=header["lost"],
            missed=first - (0 if restarted else expected),
            labels=tuple(header.get("labels", ())),
        )
        self._expected[name] = header["run"], first + len(timestamps)
        if self._latest and name not in _NEVER_SKIPPED:
            if old := next((each for each in self._ready if each.stream == name), None):
                self._ready.remove(old)
            if old := old or self._skipped.pop(name, None):
                block = replace(
                    block,
                    flags=block.flags | (old.flags & {"gap"}),
                    lost=block.lost + old.lost,
                    missed=block.missed + old.missed + len(old.data),
                )
        self._ready.append(block)
        return True
