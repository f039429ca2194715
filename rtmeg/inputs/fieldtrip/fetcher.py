"""The thread that reads a FieldTrip buffer."""

import contextlib
import queue
import threading
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtmeg import clock
from rtmeg.arrays import Array
from rtmeg.inputs.fieldtrip.arrivals import ArrivalClock
from rtmeg.inputs.fieldtrip.connection import Connection
from rtmeg.inputs.fieldtrip.header import Channels, channels_of
from rtmeg.inputs.fieldtrip.protocol import KEPT_EVENTS, NEVER, BufferHeader, Event, MalformedError
from rtmeg.inputs.source import LostError, Marker, Notice, SkippedError
from rtmeg.limits import STALL_S

WAIT_S = 0.02
"""The server can miss a block that lands as a wait begins, and no event ends a wait."""
BEHIND_S, PIECE_S = 60.0, 0.25
"""Samples older than the first are skipped and counted. The rest come in pieces of the second."""
WATCHED_S = 0.1
"""Samples are seen to arrive if they were not there this long before."""
CATCHING_UP_S = 0.05
"""Overdue samples wait this long for more, as a bridge that was held up then catches up."""


class Reading:
    """How far one measurement has been read. It outlasts a connection."""

    def __init__(self, header: BufferHeader, name: str, tolerance_s: float, whole: bool) -> None:
        self.header = header
        self.channels: Channels = channels_of(header, name)
        self.clock = ArrivalClock(max(header.sfreq, 1e-3), tolerance_s)
        self.begun = whole
        """Until then, the counts are to be the server's."""
        self.samples = self.stamped = self.events = 0
        self.early: deque[tuple[Event, float]] = deque()
        """Events that wait for their sample, each with the time at which it came."""
        self.ended = False
        """Whether another measurement has begun."""

    def goes_on_as(self, header: BufferHeader, within_s: float) -> bool:
        """Whether `header` can be this measurement's, that much later."""
        same = not self.ended and header == self.header
        return same and 0 <= header.samples - self.stamped <= within_s * header.sfreq


class Fetched(NamedTuple):
    item: tuple[Array, Array] | Exception
    after: int | None = None
    """The number of the sample after it."""
    announced: float = np.nan
    """When the buffer told of these samples."""


class Fetcher:
    """A thread that moves a buffer's samples into a queue, and stamps them as they arrive.

    The queue's last item is a `LostError`.
    """

    def __init__(self, name: str, connection: Connection, reading: Reading) -> None:
        self.chunks: queue.SimpleQueue[Fetched] = queue.SimpleQueue()
        self.news: deque[Marker | Notice] = deque(maxlen=10_000)
        self.queued = self.taken = 0
        self.polled = -np.inf
        """When the counts were last seen."""
        self._name, self._connection, self._reading = name, connection, reading
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="fieldtrip", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            with as_lost(self._name):
                self._follow()
        except Exception as error:  # noqa: BLE001 - `pull` raises it on the block path's thread
            self.chunks.put(Fetched(error))

    def _follow(self) -> None:
        reading, heard = self._reading, -np.inf
        self._fetch(reading.stamped, clock.now())  # what a lost connection left
        while not self._stop.is_set():
            if self.queued - self.taken > BEHIND_S * reading.header.sfreq:
                self._stop.wait(WAIT_S)
                continue
            polled = self.polled
            samples, events = self._counts(reading.stamped, WAIT_S)
            if samples > reading.stamped:
                samples, seen = self._settled(samples, self.polled - polled < WATCHED_S)
                now = self.polled
                if now - heard > STALL_S:  # readers are not told of a new header
                    self._same_header()
                reading.clock.arrived(samples, now, seen)
                reading.stamped = samples
                self._fetch(samples, now)
                heard = clock.now()  # the time that replies take is no silence
            if events > reading.events:
                asked = clock.now()
                self._fetch_events(events)
                heard += clock.now() - asked
            self._stamp_events()

    def _counts(self, samples: int, seconds: float) -> tuple[int, int]:
        """Once there are more than so many `samples`, or after these `seconds`."""
        reading = self._reading
        if not (counts := self._connection.wait(samples, NEVER, seconds)):
            header = self._same_header()
            counts = header.samples, header.events
            self._stop.wait(seconds / 4)
        if counts[1] < reading.events:
            reading.events = 0
        if counts[0] < samples:
            raise self._restarted()
        self.polled = clock.now()
        return counts

    def _settled(self, samples: int, seen: bool) -> tuple[int, bool]:
        """The count at a moment that tells the time, and whether its arrival was `seen`."""
        timer, end = self._reading.clock, self.polled + STALL_S
        while not (seen or timer.running or self._stop.is_set()) and self.polled < end:
            samples, before = self._counts(samples, WAIT_S)[0], samples
            seen = samples > before
        while seen and (overdue := timer.overdue(samples, arrival := self.polled)):
            self._stop.wait(CATCHING_UP_S)
            later = self._counts(samples, 0)[0]
            if timer.overdue(later, self.polled) > overdue - CATCHING_UP_S:
                self.polled = arrival
                break
            samples = later
        return samples, seen

    def _same_header(self) -> BufferHeader:
        header = self._connection.header()
        if not header or header != self._reading.header:
            raise self._restarted()
        return header

    def _restarted(self) -> LostError:
        self._reading.ended = True
        return LostError(f"The buffer at {self._name} has a new header, or has been emptied.")

    def _fetch(self, count: int, announced: float) -> None:
        reading, (_, scale) = self._reading, self._reading.channels
        size = max(1, round(PIECE_S * reading.header.sfreq))
        start = max(reading.samples, count - round(BEHIND_S * reading.header.sfreq))
        while start < count and not self._stop.is_set():
            stop = min(start + size, count)
            block = self._connection.samples(reading.header, start, stop)
            if block is None:  # overwritten, unless the count has fallen
                self._counts(count, 0)
            else:
                self._skip(start)
                self.queued += len(block)
                stamps = reading.clock.stamps(np.arange(start, stop))
                chunk = block if scale is None else block * scale, stamps
                self.chunks.put(Fetched(chunk, stop, announced))
                reading.samples = stop
            start = stop
        self._skip(start)

    def _skip(self, to: int) -> None:
        if count := to - self._reading.samples:
            self._reading.samples = to
            text = f"The buffer at {self._name} overran: {count} samples were not read in time."
            self.chunks.put(Fetched(SkippedError(text, count), to))

    def _fetch_events(self, count: int) -> None:
        reading, events = self._reading, None
        first, reading.events = reading.events, count  # one that cannot be read is not asked again
        try:
            for most in KEPT_EVENTS, KEPT_EVENTS // 2:  # newer ones may be pushing the oldest out
                events = events or self._connection.events(max(first, count - most), count)
        finally:
            if (lost := count - first - len(events or ())) > 0:
                self.news.append(Notice(f"{lost} events in the buffer at {self._name} were lost."))
        reading.early += [(event, self.polled) for event in events or ()]

    def _stamp_events(self) -> None:
        """An event waits a little for its sample."""
        reading = self._reading
        while reading.early:
            event, stamp = reading.early[0]
            age_s = (reading.stamped - 1 - event.sample) / reading.header.sfreq
            if reading.clock.running and 0 <= age_s < BEHIND_S:
                stamp = float(reading.clock.stamps(np.array(event.sample)))
            elif -STALL_S < age_s < 0 and self.polled - stamp < STALL_S:
                return
            elif abs(age_s) >= STALL_S:
                text = f"Events at {self._name} name samples that it does not hold, so they are"
                self.news.append(Notice(f"{text} stamped on arrival. Use the trigger channel."))
            self.news.append(_marker(reading.early.popleft()[0], stamp))


def _marker(event: Event, stamp: float) -> Marker:
    kind, value = (
        each if isinstance(each, str) else " ".join(f"{x:.10g}" for x in each[:64].tolist())
        for each in event[:2]
    )
    if isinstance(event.value, str) or not event.value.size:
        return Marker(value or kind, stamp)
    return Marker(f"{kind} {value}".strip(), stamp, float(event.value[0]))


@contextlib.contextmanager
def as_lost(name: str) -> Iterator[None]:
    """Turns a connection's errors into a `LostError` that gives the cause."""
    try:
        yield
    except MalformedError as error:
        raise LostError(f"The buffer at {name} sent {error}.") from error
    except OSError as error:
        cause = error.strerror or "it did not answer in time"
        raise LostError(f"The connection to the buffer at {name} was lost: {cause}.") from error
