"""What every stage is, and what it is built from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config import Config
from rtmeg.engine.block import Block, Layout
from rtmeg.geometry.head import Sources
from rtmeg.geometry.model import Geometry


@dataclass(frozen=True)
class Context:
    """All that a new stage may consult besides its own settings."""

    config: Config
    geometry: Geometry
    source: Layout
    """The stream that it reads."""
    above: "tuple[Stage, ...]" = ()
    """That stream's stage and all its ancestors."""

    def region(self, name: str) -> Sources:
        return self.geometry.region(name, self.config.regions[name])


class Stage(ABC):
    """Turns the blocks of one stream into those of another."""

    layout: Layout
    revision = 0

    @abstractmethod
    def process(self, block: Block) -> Block | None:
        """The next block; None when a stream at a lower rate has no sample yet."""

    def phase_shift(self, freqs: Array) -> Array:
        """What it adds to the phase of a rhythm at each frequency."""
        return np.zeros(len(freqs))

    def report(self) -> dict[str, Any]:
        """Figures for the status."""
        return {}
