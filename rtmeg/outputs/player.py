"""Send samples at the pace of a scanner, over LSL or into a FieldTrip buffer."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rtmeg import clock
from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.files.recording import Recording
from rtmeg.inputs.fieldtrip.bridges import CtfBridge, NeuromagBridge
from rtmeg.inputs.fieldtrip.protocol import Event
from rtmeg.inputs.fieldtrip.server import BufferServer
from rtmeg.outputs.outlet import Outlet

LINGER_S = 0.5
"""An outlet that closes discards what it has not yet sent."""
FETCHED_S = 10.0
"""A buffer stays this long for a reader that is behind."""


class Chunk(NamedTuple):
    samples: Array
    markers: tuple[tuple[int, str], ...] = ()
    """Each with the sample of this chunk at which it falls."""


class Player:
    """An LSL stream and, if asked for, a marker stream named `<name>-markers` beside it."""

    def __init__(self, description: Description, markers: bool = False) -> None:
        self.sent = 0
        self._sfreq = description.sfreq
        self._outlet = Outlet(description)
        self._markers = Outlet.for_markers(f"{description.name}-markers") if markers else None

    def wait_for_consumer(self, stop: threading.Event) -> None:
        while not self._outlet.has_consumers() and not stop.wait(0.02):
            pass

    def play(self, chunks: Iterable[Chunk], stop: threading.Event, speed: float = 1.0) -> None:
        for (samples, markers), times in _paced(chunks, self._sfreq, stop, speed):
            for index, label in markers if self._markers else ():
                assert self._markers
                self._markers.mark(label, times[index])
            self._outlet.push(samples, times)
            self.sent += len(samples)
        stop.wait(LINGER_S)


class BufferPlayer:
    """A FieldTrip buffer that a `bridge` fills. Markers become events."""

    def __init__(self, bridge: NeuromagBridge | CtfBridge, server: BufferServer) -> None:
        self.sent = 0
        self._bridge, self._server = bridge, server
        server.begin(bridge.header)

    def wait_for_consumer(self, stop: threading.Event) -> None:
        while not self._server.awaited.wait(0.02) and not stop.is_set():
            pass

    def play(self, chunks: Iterable[Chunk], stop: threading.Event, speed: float = 1.0) -> None:
        for (samples, markers), _ in _paced(chunks, self._bridge.header.sfreq, stop, speed):
            values, events = self._bridge.convert(samples)
            self._server.put(
                values, [*events, *(Event("marker", text, at) for at, text in markers)]
            )
            self.sent += len(samples)
        self._server.linger(FETCHED_S)
        stop.wait(LINGER_S)


def _paced(
    chunks: Iterable[Chunk], sfreq: float, stop: threading.Event, speed: float
) -> Iterator[tuple[Chunk, Array]]:
    """Each chunk when its last sample is due, with timestamps that count samples at any speed."""
    start, sent = clock.now(), 0
    for chunk in chunks:
        times = (sent + np.arange(len(chunk.samples))) / sfreq
        if stop.wait(max(0, start + times[-1] / speed - clock.now())):
            return
        yield chunk, start + times
        sent += len(times)


def chunks_of(recording: Recording, size: int, loop: bool) -> Iterator[Chunk]:
    """The recording in chunks of `size` samples, with its annotations as markers."""
    sfreq = recording.description.sfreq
    marks = [
        (round(annotation.onset_s * sfreq), annotation.text) for annotation in recording.annotations
    ]
    while True:
        for start, samples, _ in recording.pieces(size * max(1, round(sfreq / size))):
            here = [(at - start, text) for at, text in marks if 0 <= at - start < len(samples)]
            for first in range(0, len(samples), size):
                due = tuple((at - first, text) for at, text in here if 0 <= at - first < size)
                yield Chunk(samples[first : first + size], due)
        if not loop:
            return
