"""The error that users see."""

import difflib
from collections.abc import Iterable, Sequence

from rtmeg import limits


class RtmegError(Exception):
    """Bad input. The message names the cause and the fix; `field` is the config key at fault."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class ConflictError(RtmegError):
    """A sound request that the present state does not allow."""


class RateError(RtmegError):
    """A setting that the sampling rate does not allow."""


class NotFoundError(RtmegError):
    """A request for something that does not exist."""


def refuse_excess(name: str, channels: int, sfreq: float, key: str, live: bool = True) -> None:
    """For an input, before any memory is set aside for it."""
    if channels > limits.CHANNELS:
        message = f"'{name}' has {channels} channels; the limit is {limits.CHANNELS}. Send fewer."
        raise RtmegError(message, key)
    most = min(limits.SFREQ_HZ, limits.VALUES_PER_S / max(channels, 1)) if live else limits.SFREQ_HZ
    if not sfreq <= most:
        message = f"'{name}' has a rate of {sfreq:g} Hz; with {channels} channels the limit is"
        raise RtmegError(f"{message} {most:.0f} Hz. Lower it.", key)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known word, or else lists them."""
    choices = sorted(known)
    if close := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {listing(choices, 25)}." if choices else "None is defined."


def listing(names: Sequence[str], most: int = 6) -> str:
    """The first names, and a count of the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
