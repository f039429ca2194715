"""Lab Streaming Layer as a source: finding streams, and reading one."""

import socket
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from rtmeg import liblsl
from rtmeg.arrays import Array
from rtmeg.config.sections import Input
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError, listing, refuse_excess
from rtmeg.files.header import parse
from rtmeg.inputs.lsl_landing import Landing, gone_errors
from rtmeg.inputs.lsl_scope import set_scope
from rtmeg.inputs.source import AbsentError, LostError, Source

TIMEOUT_S = 3.0
"""liblsl's calls wait for ever by default. A sender on a lab's network answers in milliseconds."""
SEARCH_S = 0.7
"""liblsl asks known hosts, this one included, only after half a second of multicast."""
PARTING_S = 0.05
"""Within this time of a loss, liblsl ends its queue with one empty entry."""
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
    return sorted(liblsl.require().resolve_streams(wait_s), key=lambda found: found.name())


def survey(wait_s: float) -> list[Listing]:
    return [
        Listing(s.name(), s.type(), s.channel_count(), s.nominal_srate(), s.hostname())
        for s in _visible(wait_s)
    ]


class Inlet:
    """One connection to one sender. It never recovers by itself, so that a loss shows."""

    def __init__(self, found: Any) -> None:
        refuse_excess(found.name(), found.channel_count(), found.nominal_srate(), "input.lsl")
        self._inlet = liblsl.require().StreamInlet(
            found, max_buflen=BUFFER_S, recover=False, as_numpy=True
        )
        self._local = found.hostname() == socket.gethostname()
        self._offset = 0.0
        self._queue: deque[tuple[Array, Array]] = deque()
        self._queued = 0
        self._gone = False
        try:
            header = self._inlet.info(TIMEOUT_S).as_xml()
            self.description: Description = parse(ElementTree.fromstring(header))
        except gone_errors() as error:
            raise LostError from error
        except ElementTree.ParseError as error:
            message = f"the header of '{found.name()}' is not valid XML ({error}). Mend the source."
            raise RtmegError(message, "input.lsl") from error
        self._nothing = np.zeros((0, len(self.description.labels))), np.zeros(0)
        self._landing: Landing | None = None
        if self.description.format != "string":
            self._landing = Landing(self._inlet, max(64, round(self.description.sfreq / 4)))

    def start(self) -> None:
        try:
            self._inlet.open_stream(TIMEOUT_S)
            if not self._local:
                self._offset = self._inlet.time_correction(TIMEOUT_S)
        except gone_errors() as error:
            raise LostError from error

    def synchronise(self) -> float:
        """Take liblsl's latest estimate of the clock offset, if it has one; return the change."""
        try:
            offset = self._inlet.time_correction(0.0)
        except gone_errors():  # `pull` reports a loss, after the last samples
            return 0.0
        # A sender on this machine shares the clock, and the estimate would only add noise.
        before, self._offset = self._offset, 0.0 if self._local and abs(offset) < 0.005 else offset
        return self._offset - before

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """Once the sender has gone, liblsl hands out nothing more. So all is taken out at once."""
        if not self._gone:
            try:
                while self._take(0.0 if self._queue else timeout):
                    pass
            except gone_errors():
                self._gone = True
        if self._queue:
            self._queued -= len(self._queue[0][1])
            return self._queue.popleft()
        if self._gone:
            time.sleep(PARTING_S)
            raise LostError(count=max(0, int(self._inlet.samples_available()) - 1))
        return self._nothing

    def _take(self, timeout: float) -> bool:
        """Queue one chunk, and tell whether more may be waiting."""
        if not (landing := self._landing):  # texts come one by one
            texts, stamps = self._inlet.pull_chunk(timeout, 1)
            if len(stamps):
                self._add(texts, stamps)
            return bool(len(stamps))
        chunk, self._gone = landing.take(timeout), landing.gone
        if not chunk:
            return False
        self._add(*chunk)
        return len(chunk[1]) == landing.rows and self._queued < BUFFER_S * self.description.sfreq

    def _add(self, samples: Array, stamps: Array) -> None:
        self._queue.append((samples, stamps + self._offset if self._offset else stamps))
        self._queued += len(stamps)

    def backlog(self) -> int:
        return self._queued

    def close(self) -> None:
        self._inlet.close_stream()


def senders_named(name: str) -> dict[str, Callable[[], Inlet]]:
    """After one search: how to connect to each, by an identifier that a restart changes."""
    return {found.uid(): partial(Inlet, found) for found in _visible() if found.name() == name}


class LslSource(Source):
    """The `Source` for the one stream that is named `input.lsl`."""

    def __init__(self, settings: Input) -> None:
        liblsl.require("input.lsl")
        self.name = settings.lsl or ""
        self._reach = set_scope(settings.scope, settings.peers)
        self._inlet: Inlet | None = None
        self._uid: str | None = None
        """Of the sender that was found last."""
        self._silent: str | None = None
        """Of a sender that stalled and has a successor."""
        self._seen: list[Any] = []
        self._search: Future[list[Any]] | None = None
        self._begin_search()  # it runs while the caller builds its operators

    def _begin_search(self) -> None:
        pool = ThreadPoolExecutor(1)
        self._search, self._searched = pool.submit(_visible), time.monotonic()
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
            if self.name.rpartition(":")[2].isdecimal() and ":" in self.name:
                message += " A FieldTrip buffer's address goes in input.fieldtrip."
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
        if not self._search or time.monotonic() - self._searched > TIMEOUT_S:
            self._begin_search()
        if not self._search or not self._search.done():
            return False
        if other := any(found.uid() != self._uid for found in self._named()):
            self._silent = self._uid
        return other

    def unchanged(self) -> bool:
        return self._uid is not None and [found.uid() for found in self._named()] == [self._uid]

    def close(self) -> None:
        if inlet := self._inlet:
            self._inlet = self._search = None
            inlet.close()

    @property
    def _connected(self) -> Inlet:
        assert self._inlet
        return self._inlet

    def _named(self) -> list[Any]:
        self._seen, self._search = self._search.result() if self._search else _visible(), None
        return [found for found in self._seen if found.name() == self.name]
