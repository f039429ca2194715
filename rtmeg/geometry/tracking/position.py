"""The head's position, as it travels from the tracker to streams and files."""

from typing import NamedTuple, Protocol

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.block import Layout
from rtmeg.geometry.pose import COLUMNS, row_of

RECORDED = "head position"
"""The XDF stream of positions. No stream of a config can have a space in its name."""


class Position(NamedTuple):
    """One measurement."""

    pose: Array
    time: float
    """In seconds of input."""
    goodness: float = 1.0
    """Of the fit, from 0 to 1."""
    error: float = 0.0
    """The coils' mean distance from where the pose puts them, in metres."""
    velocity: float = 0.0
    """In m/s."""
    coils: tuple[float, ...] = ()
    """Each coil's goodness."""
    left_out: tuple[int, ...] = ()
    """The numbers of the coils that were silent, fitted badly or had slipped."""

    def row(self) -> Array:
        """In the order of `position_layout`."""
        return np.array([*row_of(self.pose), self.goodness, self.error, self.velocity, *self.coils])


class Located(Protocol):
    row: Array
    """Of the last good position."""
    tracking: bool


def position_layout(width: int, sfreq: float) -> Layout:
    """The columns of a `.pos` file, then the goodness of as many coils as `width` leaves."""
    coils = [f"coil{number + 1}" for number in range(width - len(COLUMNS))]
    units = ("", "", "", "m", "m", "m", "", "m", "m/s", *[""] * len(coils))
    return Layout("feature", (*COLUMNS, *coils), ("misc",) * width, units, sfreq)
