"""Take chunks of numbers from liblsl.

pylsl's own `pull_chunk` takes longer to set up its arguments than a block's cleaning takes, and
drops the samples that it has got when the sender goes. So this calls the function behind it.
"""

import ctypes
from typing import Any

import numpy as np

from rtmeg import liblsl
from rtmeg.arrays import Array

REST_S = 2e-4
"""liblsl hands over a chunk's samples one by one. This long is spent waiting for the usual count,
as a chunk that is taken in two parts costs twice the time."""
MOST_PLACES = 500
"""Arguments are kept for this many stretches of rows, as they take as long to make as a pull."""


def gone_errors() -> tuple[type[Exception], ...]:
    """What pylsl raises when a sender has gone, or does not answer."""
    util = liblsl.require().util
    return util.LostError, util.TimeoutError


class Landing:
    """Where liblsl puts up to `rows` samples and their timestamps."""

    def __init__(self, inlet: Any, rows: int) -> None:
        self.rows = rows
        self.gone = False
        """Whether liblsl has said that the sender is lost."""
        self._function, self._inlet = inlet.do_pull_chunk, inlet.obj
        self._samples = np.empty((rows, inlet.channel_count), inlet.np_dtype)
        self._stamps = np.zeros(rows)
        """Zero where there is no sample."""
        self._error = ctypes.c_int()
        self._places: dict[tuple[int, int], tuple[Any, ...]] = {}
        self._last = self._usual = 0

    def take(self, timeout: float) -> tuple[Array, Array] | None:
        """All that has come, as soon as anything has."""
        count = self._fill(0, 1, timeout) if timeout else 0
        if count or not timeout:
            count = self._fill(count, self.rows, 0.0)
        if not count:
            return None
        if count < self._usual:
            count = self._fill(count, self._usual, REST_S)
        self._last, self._usual = count, count if count == self._last < self.rows else 0
        stamps = self._stamps[:count]
        chunk = self._samples[:count].copy(), stamps.copy()
        stamps.fill(0.0)
        return chunk

    def _fill(self, start: int, stop: int, timeout: float) -> int:
        """Fill in rows from `start` on, and tell how many there then are."""
        if self.gone:
            return start
        places = self._places.get((start, stop)) or self._place(start, stop)
        values: int = self._function(*places, ctypes.c_double(timeout), ctypes.byref(self._error))
        if not self._error.value:
            return start + values // int(self._samples.shape[1])
        try:
            liblsl.require().util.handle_error(self._error)
        except gone_errors():
            self.gone = True
        return int(np.count_nonzero(self._stamps))

    def _place(self, start: int, stop: int) -> tuple[Any, ...]:
        parts = self._samples[start:stop], self._stamps[start:stop]
        addresses = (ctypes.c_void_p(part.ctypes.data) for part in parts)
        places = self._inlet, *addresses, *(ctypes.c_size_t(part.size) for part in parts)
        if len(self._places) >= MOST_PLACES:
            self._places.clear()
        self._places[start, stop] = places
        return places
