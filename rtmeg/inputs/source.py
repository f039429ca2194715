"""What the service asks of a live input."""

from typing import NamedTuple, Protocol

from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError


class AbsentError(RtmegError):
    """No sender is in reach. The message says what was looked for, and what was seen."""


class LostError(Exception):
    """The sender went away, or did not answer in time. `count` samples had come, and went too."""

    def __init__(self, message: str = "", count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class SkippedError(Exception):
    """`count` samples cannot be had. The next `pull` goes on after them."""

    def __init__(self, message: str, count: int) -> None:
        super().__init__(message)
        self.count = count


class Marker(NamedTuple):
    label: str
    timestamp: float
    value: float | None = None
    """Its number, if that is not the label itself."""


class Notice(NamedTuple):
    """A fault that the source has survived."""

    text: str


class Source(Protocol):
    """One configured input, which may connect to one sender after another.

    One thread calls `connect`, `start`, `pull` for as long as it likes, `close`, and then begins
    again. Every call returns within seconds. From `connect` on, any but `close` may raise
    `LostError`. Between `start` and `close` that thread is the block path, so only `pull` may wait.
    """

    name: str
    """What messages and the status call it."""

    def connect(self) -> Description:
        """Find the sender and read its header.

        Raises `AbsentError` if there is none and `RtmegError` if it cannot be used, in both cases
        only after a wait, as the caller tries again at once.
        """

    def start(self) -> None:
        """Samples queue from here on."""

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """Samples (n, channels) in the sender's units, and their n timestamps on `clock.now`.

        It returns as soon as anything has come, and with n = 0 after `timeout` seconds. It raises
        `SkippedError` in the place of samples that it knows to be missing.
        """

    def waited(self) -> float:
        """Seconds from when the sender told of the last `pull`'s samples until that returned."""
        return 0.0

    def news(self) -> list[Marker | Notice]:
        """What has come besides samples since this was last asked."""
        return []

    def backlog(self) -> int:
        """How many samples the last `pull` left waiting."""

    def synchronise(self) -> float:
        """Renew the estimate of the sender's clock; return by how much timestamps shift."""
        return 0.0

    def superseded(self) -> bool:
        """Asked while the sender is silent: whether `connect` would now find another."""
        return False

    def unchanged(self) -> bool:
        """Asked after a sender was refused: waits, and tells whether it is still the only one."""

    def close(self) -> None:
        """End the connection, if there is one."""
