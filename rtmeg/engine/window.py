"""The sliding window's mean and covariance."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtmeg.arrays import Array

CHUNKS = 10


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, mean and centred scatter of some samples."""

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, samples: Array) -> "Moments":
        mean = samples.mean(0)
        centred = samples - mean
        return cls(len(samples), mean, centred.T @ centred)

    @classmethod
    def pooled(cls, parts: "tuple[Moments, ...]") -> "Moments":
        """Exact, and free of the cancellation that large offsets cause in raw sums."""
        counts = np.array([part.count for part in parts])
        means = np.array([part.mean for part in parts])
        mean = counts @ means / counts.sum()
        shifts = (means - mean) * np.sqrt(counts)[:, None]
        scatter = shifts.T @ shifts
        for part in parts:
            scatter += part.scatter
        return cls(int(counts.sum()), mean, scatter)


@dataclass(frozen=True, eq=False)
class Window:
    """The last samples as a fixed number of chunks, so that its cost does not grow with length.

    It is immutable: a refit that fails or hangs cannot damage it.
    """

    length: int
    keep: int
    """How many of the last samples are also kept as they are, in `recent`."""
    chunks: tuple[Moments, ...] = ()
    recent: Array | None = None
    position: int = 0
    """Samples offered so far."""

    def extended(self, blocks: list[Array], position: int) -> "Window":
        if not blocks:
            return self
        samples = np.concatenate(blocks)
        size, chunks, start = max(1, self.length // CHUNKS), list(self.chunks), 0
        while start < len(samples):
            last = chunks.pop() if chunks and chunks[-1].count < size else None
            stop = start + size - (last.count if last else 0)
            new = Moments.of(samples[start:stop])
            chunks.append(Moments.pooled((last, new)) if last else new)
            del chunks[:-CHUNKS]
            start = stop
        if self.recent is not None and len(samples) < self.keep:
            recent = np.concatenate([self.recent[len(samples) - self.keep :], samples])
        else:
            recent = samples[-self.keep :].copy()
        return replace(self, chunks=tuple(chunks), recent=recent, position=position)

    @property
    def count(self) -> int:
        return sum(chunk.count for chunk in self.chunks)

    @cached_property
    def statistics(self) -> tuple[Array, Array]:
        """Mean and covariance."""
        total = Moments.pooled(self.chunks)
        return total.mean, total.scatter / total.count


class Tap:
    """The block path's end of a window: it only queues blocks, at most a window of them."""

    def __init__(self, length: int, keep: int) -> None:
        self.window = Window(length, keep)
        self._queue: deque[Array] = deque()
        self._queued = 0
        self._position = 0

    def add(self, samples: Array) -> None:
        self._queue.append(samples)
        self._queued += len(samples)
        self._position += len(samples)
        while self._queued - len(self._queue[0]) >= self.window.length:
            self._queued -= len(self._queue.popleft())

    def snapshot(self) -> tuple[Window, list[Array], int]:
        """The window, and the arguments with which to extend it."""
        return self.window, list(self._queue), self._position

    def commit(self, window: Window) -> None:
        """Adopt a window that was extended from a snapshot."""
        if window.position > self.window.position:
            self.window = window
            while self._position - self._queued < window.position:
                self._queued -= len(self._queue.popleft())
