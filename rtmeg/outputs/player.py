"""Send samples over LSL at the pace of a scanner."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rtmeg import clock
from rtmeg.arrays import Array
from rtmeg.files.recording import Recording
from rtmeg.flow.description import Description
from rtmeg.outputs.outlet import Outlet

LINGER_S = 0.5
"""An outlet that closes discards what it has not yet sent."""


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
        """Push each chunk when its last sample is due. Timestamps count samples at any speed."""
        start, sent = clock.now(), 0
        for samples, markers in chunks:
            times = (sent + np.arange(len(samples))) / self._sfreq
            if stop.wait(max(0, start + times[-1] / speed - clock.now())):
                return
            for index, label in markers if self._markers else ():
                assert self._markers
                self._markers.mark(label, start + times[index])
            self._outlet.push(samples, start + times)
            sent += len(samples)
            self.sent += len(samples)
        stop.wait(LINGER_S)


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
