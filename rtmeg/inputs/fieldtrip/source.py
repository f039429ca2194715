"""A FieldTrip buffer as a source."""

import contextlib
import queue
import time
from collections import deque

import numpy as np

from rtmeg import clock
from rtmeg.arrays import Array
from rtmeg.config.address import host_and_port
from rtmeg.config.sections import Input
from rtmeg.core.description import Description
from rtmeg.inputs.fieldtrip.connection import Connection
from rtmeg.inputs.fieldtrip.fetcher import Fetcher, Reading, as_lost
from rtmeg.inputs.fieldtrip.protocol import NEVER, BufferHeader, MalformedError
from rtmeg.inputs.source import AbsentError, Marker, Notice, Source

RETRY_S = 0.5
"""Between two attempts to connect."""
YOUNG_S = 5.0
"""A measurement counts as new if it began at most this long before the last look at the buffer."""


class FieldTripSource(Source):
    """The buffer at `input.fieldtrip`.

    A measurement that was under way is read from now on, and one that begins later from its first
    sample. After a lost connection, reading goes on where it stopped.
    """

    def __init__(self, settings: Input) -> None:
        self.name = settings.fieldtrip or ""
        self._address, self._tolerance_s = host_and_port(self.name), settings.gap_tolerance_s
        self._connection: Connection | None = None
        self._fetcher: Fetcher | None = None
        self._reading: Reading | None = None
        self._header: BufferHeader | None = None
        self._tried = self._looked = self._polled = -np.inf
        """When it last tried to connect, knew the buffer's state, and saw its counts."""
        self._pulled, self._waited = 0, 0.0

    def connect(self) -> Description:
        time.sleep(max(0, self._tried + RETRY_S - clock.now()))
        looked, self._header = self._looked, None
        self._tried = self._looked = clock.now()
        try:
            self._connection = Connection(*self._address)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or "no answer"
            message = f"there is no FieldTrip buffer at {self.name} ({cause}). Start the bridge."
            raise AbsentError(message) from error
        with as_lost(self.name):
            self._header = header = self._connection.header()
        if not header:
            self._reading = None
            raise AbsentError(f"the buffer at {self.name} has no header yet. Start a measurement.")
        old = self._reading
        if not old or not old.goes_on_as(header, clock.now() - self._polled + YOUNG_S):
            since_s = clock.now() - looked + YOUNG_S
            young = np.isfinite(since_s) and header.samples <= since_s * header.sfreq
            self._reading = Reading(header, self.name, self._tolerance_s, whole=young)
            if old and old.ended and old.header == header:  # emptying leaves the events
                self._reading.events = old.events
        assert self._reading
        return self._reading.channels.description

    def start(self) -> None:
        reading, connection = self._reading, self._connection
        assert reading and connection
        if not reading.begun:
            with as_lost(self.name):
                counts = connection.wait(NEVER, NEVER, 0)
            reading.samples, reading.events = counts or (
                reading.header.samples,
                reading.header.events,
            )
            reading.stamped, reading.begun = reading.samples, True
        self._pulled = reading.samples
        self._fetcher = Fetcher(self.name, connection, reading)

    def pull(self, timeout: float) -> tuple[Array, Array]:
        assert self._fetcher
        try:
            item, after, announced = self._fetcher.chunks.get(timeout=timeout)
        except queue.Empty:
            return np.zeros((0, 0)), np.zeros(0)
        self._pulled = self._pulled if after is None else after
        if isinstance(item, Exception):
            raise item
        self._fetcher.taken += len(item[1])
        self._waited = clock.now() - announced
        return item

    def waited(self) -> float:
        return self._waited

    def news(self) -> list[Marker | Notice]:
        news = self._fetcher.news if self._fetcher else deque()
        return [news.popleft() for _ in range(len(news))]

    def backlog(self) -> int:
        return self._fetcher.queued - self._fetcher.taken if self._fetcher else 0

    def unchanged(self) -> bool:
        time.sleep(2 * RETRY_S)
        self._looked = clock.now()
        with (
            contextlib.suppress(OSError, MalformedError),
            contextlib.closing(Connection(*self._address)) as again,
        ):
            return self._header is not None and again.header() == self._header
        return False

    def close(self) -> None:
        if fetcher := self._fetcher:
            fetcher.close()
            self._polled = self._looked = max(self._looked, fetcher.polled)
            if self._reading:  # what was fetched but not pulled is still in the buffer
                self._reading.samples = self._pulled
        if self._connection:
            self._connection.close()
        self._fetcher = self._connection = None
