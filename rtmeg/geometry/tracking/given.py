"""Head positions that another program has measured: a table of them, or a live stream."""

from functools import partial

import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.pose import pose_of, row_of
from rtmeg.geometry.tracking.locator import Locator, Measurement, UnusableError
from rtmeg.geometry.tracking.position import Position

MATRIX = 12
"""MEGIN's bridge sends a rotation row by row, and then a translation."""


def as_rows(samples: Array, labels: tuple[str, ...]) -> Array | None:
    """A stream's samples as the rows (n, 9) of a `.pos` file without the time, if they can be."""
    rows, width = np.tile([*[np.nan] * 6, 1.0, 0.0, 0.0], (len(samples), 1)), samples.shape[1]
    if width == MATRIX and labels[0].lower() != "q1":
        for row, sample in zip(rows, samples.astype(float), strict=True):
            pose = np.column_stack([sample[:9].reshape(3, 3), sample[9:]])
            turn = pose[:, :3]
            if np.allclose(turn @ turn.T, np.eye(3), atol=0.01) and np.linalg.det(turn) > 0:
                left, _, right = np.linalg.svd(turn)
                row[:6] = row_of(np.column_stack([left @ right, pose[:, 3]]))
    elif width == 6 or (width > 6 and labels[0].lower() == "q1"):
        rows[:, :width] = samples[:, :9]
    else:
        return None
    return rows


def _position(row: Array, time: float) -> Position:
    if not (np.isfinite(row[:6]).all() and row[:6].any() and row[:3] @ row[:3] <= 1.001):
        raise UnusableError("the newest position is not finite, or no rotation. Check its source.")
    goodness, error = np.nan_to_num(row[6:8])
    return Position(pose_of(row), time, goodness, error)


class TableLocator(Locator):
    """Each of the `rows` (n, 10) holds from its time on, which is in seconds of input."""

    def __init__(self, rows: Array, name: str) -> None:
        self._rows, self._taken = rows, 0
        self.silence = (
            f"{name} has no position for this time. Its own run from second {rows[0, 0]:.1f} to "
            f"{rows[-1, 0]:.1f} of the input; check that it belongs to this run."
        )

    def measurement(self, now: float, ignored: frozenset[int]) -> Measurement | None:
        taken, self._taken = self._taken, int(np.searchsorted(self._rows[:, 0], now, "right"))
        if self._taken == taken:
            return None
        time, row = self._rows[self._taken - 1, 0], self._rows[self._taken - 1, 1:]
        return partial(_position, row, max(0.0, float(time)))


class StreamLocator(Locator):
    """Whoever reads the stream hands its samples to `offer`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._row: Array | None = None
        self.silence = f"the stream '{name}' sends no position. Check its name and its sender."

    def offer(self, row: Array) -> None:
        self._row = row

    def measurement(self, now: float, ignored: frozenset[int]) -> Measurement | None:
        row, self._row = self._row, None
        return None if row is None else partial(_position, row, now)
