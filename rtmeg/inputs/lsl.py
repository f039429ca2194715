"""Lab Streaming Layer as a source: finding streams, and reading one."""

import socket
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pylsl.util

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError, listing
from rtmeg.files.header import parse
from rtmeg.flow.description import Description
from rtmeg.inputs.lsl_scope import set_scope
from rtmeg.inputs.source import AbsentError, LostError
from rtmeg.settings.sections import Input

GONE = (pylsl.util.LostError, pylsl.util.TimeoutError)
TIMEOUT_S = 3.0
"""liblsl's calls wait for ever by default. A sender on a lab's network answers in milliseconds."""
SEARCH_S = 0.7
"""liblsl asks known hosts, this one included, only after half a second of multicast."""
BUFFER_S = 60
"""liblsl drops silently beyond this. It exceeds `input.max_backlog_s`, which drops and counts."""


class Listing(NamedTuple):
    """A stream in reach, as a user would be shown it."""

    name: str
    kind: str
    channels: int
    sfreq: float
    host: str


def _visible(wait_s: float = SEARCH_S) -> list[Any]:
    """The short headers of all streams in reach."""
    return sorted(pylsl.resolve_streams(wait_s), key=lambda found: found.name())


def survey(wait_s: float) -> list[Listing]:
    return [
        Listing(s.name(), s.type(), s.channel_count(), s.nominal_srate(), s.hostname())
        for s in _visible(wait_s)
    ]


class Inlet:
    """One connection to one sender. It never recovers by itself, so that a loss shows."""

    def __init__(self, found: Any) -> None:
        self._inlet = pylsl.StreamInlet(found, max_buflen=BUFFER_S, recover=False, as_numpy=True)
        self._local = found.hostname() == socket.gethostname()
        self._offset = 0.0
        self._filled = False
        try:
            header = self._inlet.info(TIMEOUT_S).as_xml()
            self.description: Description = parse(ElementTree.fromstring(header))
        except GONE as error:
            raise LostError from error
        except ElementTree.ParseError as error:
            message = f"the header of '{found.name()}' is not valid XML ({error}). Mend the source."
            raise RtmegError(message, "input.lsl") from error
        self._most = max(64, round(self.description.sfreq / 4))

    def start(self) -> None:
        try:
            self._inlet.open_stream(TIMEOUT_S)
            if not self._local:
                self._offset = self._inlet.time_correction(TIMEOUT_S)
        except GONE as error:
            raise LostError from error

    def synchronise(self) -> float:
        """Take liblsl's latest estimate of the clock offset, if it has one; return the change."""
        try:
            offset = self._inlet.time_correction(0.0)
        except pylsl.util.TimeoutError:
            return 0.0
        except GONE as error:
            raise LostError from error
        # A sender on this machine shares the clock, and the estimate would only add noise.
        before, self._offset = self._offset, 0.0 if self._local and abs(offset) < 0.005 else offset
        return self._offset - before

    def pull(self, timeout: float) -> tuple[Array, Array]:
        try:
            samples, timestamps = self._inlet.pull_chunk(timeout, self._most, min_samples=1)
        except GONE as error:
            raise LostError from error
        self._filled = len(timestamps) == self._most
        return samples, np.asarray(timestamps + self._offset)

    def backlog(self) -> int:
        return int(self._inlet.samples_available()) if self._filled else 0

    def close(self) -> None:
        self._inlet.close_stream()


def first_named(name: str) -> Inlet | None:
    """Any stream of this name, after one search."""
    return next((Inlet(found) for found in _visible() if found.name() == name), None)


class LslSource:
    """The `Source` for the one stream that is named `input.lsl`."""

    def __init__(self, settings: Input) -> None:
        self.name = settings.lsl or ""
        self._reach = set_scope(settings.scope, settings.peers)
        self._inlet: Inlet | None = None
        self._uid: str | None = None
        """Of the sender that was found last."""
        self._silent: str | None = None
        """Of a sender that stalled and has a successor."""
        self._seen: list[Any] = []
        # The first search runs while the caller builds its operators.
        pool = ThreadPoolExecutor(1)
        self._search: Future[list[Any]] | None = pool.submit(_visible)
        pool.shutdown(wait=False)

    def connect(self) -> Description:
        self._uid, named = None, self._named()
        named = [found for found in named if found.uid() != self._silent] or named
        if len(named) > 1:
            hosts = ", ".join(found.hostname() for found in named)
            message = f"{len(named)} streams are named '{self.name}' (on {hosts})."
            raise RtmegError(f"{message} Stop all but one.", "input.lsl")
        if not named:
            names = listing([f"'{found.name()}'" for found in self._seen], 12) or "none"
            message = f"no LSL stream is named '{self.name}'. Streams in reach: {names}."
            raise AbsentError(f"{message} {self._reach}")
        self._uid = named[0].uid()
        self._inlet = Inlet(named[0])
        return self._inlet.description

    def start(self) -> None:
        self._connected.start()

    def pull(self, timeout: float) -> tuple[Array, Array]:
        return self._connected.pull(timeout)

    def backlog(self) -> int:
        return self._connected.backlog()

    def synchronise(self) -> float:
        return self._connected.synchronise()

    def superseded(self) -> bool:
        if other := any(found.uid() != self._uid for found in self._named()):
            self._silent = self._uid
        return other

    def unchanged(self) -> bool:
        return self._uid is not None and [found.uid() for found in self._named()] == [self._uid]

    def close(self) -> None:
        if inlet := self._inlet:
            self._inlet = None
            inlet.close()

    @property
    def _connected(self) -> Inlet:
        assert self._inlet
        return self._inlet

    def _named(self) -> list[Any]:
        self._seen, self._search = self._search.result() if self._search else _visible(), None
        return [found for found in self._seen if found.name() == self.name]
