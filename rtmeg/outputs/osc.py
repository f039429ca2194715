"""Open Sound Control over UDP, for PsychoPy, Unity and Max."""

import contextlib
import socket
from collections.abc import Mapping, Sequence

from pythonosc.osc_message_builder import BuildError
from pythonosc.udp_client import SimpleUDPClient

from rtmeg.core.block import SampleBlock
from rtmeg.errors import RtmegError
from rtmeg.study.frames import Frame

MOST_CHANNELS = 256
"""So many values still fit one packet of an Ethernet."""


class OscSender:
    """It never waits: what the network does not take at once is lost, as is usual with OSC."""

    def __init__(self, address: str, streams: Sequence[str]) -> None:
        host, _, port = address.rpartition(":")
        try:  # now, as each packet would otherwise ask for the name
            found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_DGRAM)
            if int(port) > 65_535:
                raise OSError("there is no such port")
            family, *_, (number, *_) = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._client = SimpleUDPClient(str(number), int(port), family=family)
        except (OSError, UnicodeError) as error:
            raise RtmegError(
                f"cannot send to {address} ({error}). Check it.", "publish.osc"
            ) from error
        self._streams = streams

    def send(self, blocks: Mapping[str, SampleBlock]) -> None:
        for name in self._streams:
            if block := blocks.get(name):
                self._send(f"/rtmeg/{name}/flagged", [int(bool(block.flags))])
                self._send(f"/rtmeg/{name}", block.data[-1, :MOST_CHANNELS].tolist())

    def mark(self, label: str) -> None:
        self._send("/rtmeg/markers", [label])

    def show(self, frame: Frame) -> None:
        counts = int(frame.success), frame.rewards, int(frame.held)
        self._send("/rtmeg/protocol/feedback", [frame.level, *counts, frame.kind])

    def _send(self, address: str, values: list[float | int | str]) -> None:
        with contextlib.suppress(OSError, OverflowError, BuildError):
            self._client.send_message(address, values)

    def close(self) -> None:
        self._client.close()
