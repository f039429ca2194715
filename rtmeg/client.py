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


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of one stream."""

    stream: str
    data: NDArray[np.float32]
    """(samples, channels), read-only, in the `units` that `Client.describe` gives: T, T/m, A·m."""
    timestamps: NDArray[np.float64]
    """(samples,), in seconds on the service's LSL clock."""
    channels: tuple[str, ...]
    sfreq: float
    """In Hz; 0 for markers."""
    flags: frozenset[str]
    """Empty for sound samples; see docs/wire-format.md."""
    seq: int
    """Counts this stream's blocks since the service started."""
    first_sample: int
    """Counts its samples likewise."""
    revision: int
    """Of the operator."""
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
            Markers and triggers are never skipped.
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
        keys: dict[str, bytes | None] = {}
        if server_key:
            own = (
                zmq.auth.load_certificate(fspath(client_key)) if client_key else zmq.curve_keypair()
            )
            server = zmq.auth.load_certificate(fspath(server_key))[0]
            keys = {"curve_publickey": own[0], "curve_secretkey": own[1], "curve_serverkey": server}
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        for option, key in keys.items():
            setattr(self._socket, option, key)
        self._socket.connect(address)
        for name in [*self._names, "meta"]:
            self._socket.subscribe(f"{name}/")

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
        while self._latest and self._socket.poll(0):
            self._read()
        while not self._ready:
            self._wait(deadline)
        return self._ready.popleft()

    def close(self) -> None:
        """End the subscription. Leaving a `with` block does the same."""
        self._socket.close()

    def __iter__(self) -> Iterator[Block]:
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
        if self._latest and name not in ("markers", "triggers"):
            for old in [old for old in self._ready if old.stream == name]:
                self._ready.remove(old)
                block = replace(
                    block,
                    flags=block.flags | (old.flags & {"gap"}),
                    lost=block.lost + old.lost,
                    missed=block.missed + old.missed + len(old.data),
                )
        self._ready.append(block)
        return True
