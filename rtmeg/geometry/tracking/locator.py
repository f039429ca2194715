"""What the tracker asks of a source of head positions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.geometry.pose import rigid_fit
from rtmeg.geometry.tracking.position import Position

COIL_ERROR_M = 0.005
"""MaxFilter's limit on a coil's distance from its place on the head."""


class UnusableError(Exception):
    """Why there is no position now, as a sentence that says what to do."""

    def __init__(self, message: str, coils: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.coils = coils


Measurement = Callable[[], Position]
"""Runs off the block path, and may raise `UnusableError`."""


class Locator(ABC):
    """All its methods run on the block path or between two blocks, so they must be quick."""

    coils = 0
    """How many coils' goodness its positions give."""
    silence = ""
    """What to say when it has given no position for a while."""

    def attach(self, auxiliary: Layout) -> None:  # noqa: B027 - most need none of these
        """Learn of the input's other channels."""

    def take(self, block: SampleBlock, auxiliary: SampleBlock | None) -> SampleBlock:
        """See a block of input, and return it without the coils' signals."""
        return block

    @abstractmethod
    def measurement(self, now: float, ignored: frozenset[int]) -> Measurement | None:
        """What will give the newest position, without the channels `ignored`, if there is one."""


def pose_from_coils(
    device: Array, head: Array, usable: list[int]
) -> tuple[Array, list[int], float]:
    """The pose from as many of the `usable` coils as keep their places, those, and their error."""
    for count in range(len(usable), 2, -1):
        sets = [list(each) for each in combinations(usable, count)]
        fits = [(*rigid_fit(device[each], head[each]), each) for each in sets]
        pose, misses, used = min(fits, key=lambda fit: fit[1].max())
        # A fit spreads one coil's slip over all of them, so that it shows at about half its size.
        if misses.max() < (COIL_ERROR_M if count == 3 else COIL_ERROR_M / 2):
            return pose, used, float(np.mean(misses))
    raise UnusableError(
        "the coils' distances from each other are not those in the sensors file. A coil has come "
        "loose, or that file is from another session."
    )
