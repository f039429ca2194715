"""What every stage is, what it is built from, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import mne
import numpy as np
from pydantic import BaseModel, ConfigDict

from rtmeg.arrays import Array
from rtmeg.flow.block import Layout, SampleBlock
from rtmeg.flow.position import Located
from rtmeg.geometry.records import Changes
from rtmeg.settings.sections import Region
from rtmeg.settings.stream import Stream
from rtmeg.stages.common.baseline import Scorer


class Report(BaseModel):
    """A method's own figures. The status shows the fields of every subclass."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    warnings: list[str] = []
    """What a user should act on, in whole sentences."""

    def figures(self) -> dict[str, Any]:
        """The fields that were given, as plain values."""
        return self.model_dump(mode="json", exclude_unset=True)

    def warning(self, *texts: str) -> Self:
        """A copy with these further warnings."""
        return self.model_copy(update={"warnings": [*self.warnings, *texts]}) if texts else self

    def remarks(self) -> list[str]:
        """What an operator should know about this moment, and need not act on."""
        return []


@dataclass(frozen=True)
class Context:
    """All that a new stage may consult besides its own settings.

    It holds no geometry: sensors and head may move, so they come with each fit.
    """

    source: Layout
    """The stream that it reads."""
    head: Located
    """The tracker, for a stream that publishes what it finds."""
    regions: Mapping[str, Region] = field(default_factory=dict)
    above: "tuple[Stage, ...]" = ()
    """That stream's stage and all its ancestors."""

    def passed(self, freqs: Array) -> Array:
        """The gain in power of all filters above, at each frequency."""
        return np.asarray(np.prod([np.ones(len(freqs)), *(s.gain(freqs) for s in self.above)], 0))


class Stage(ABC):
    """Turns the blocks of one stream into those of another."""

    layout: Layout
    revision = 0
    hold_s = 0.0
    """How long it holds samples back. They keep their timestamps."""
    scorer: Scorer | None = None
    """Present where the stream takes a baseline."""
    sos: Array | None = None
    """Present where it is one filter in time, the same on every channel."""

    @abstractmethod
    def process(self, block: SampleBlock) -> SampleBlock | None:
        """The next block; None when a stream at a lower rate has no sample yet."""

    def flush(self) -> SampleBlock | None:
        """The next of the blocks that it holds back, as no more input is coming for now."""
        return None

    def phase_shift(self, freqs: Array) -> Array:
        """What it adds to the phase of a rhythm at each frequency."""
        return np.zeros(len(freqs))

    def gain(self, freqs: Array) -> Array:
        """Its gain in power at each frequency."""
        return np.ones(len(freqs))

    def changes(self, info: mne.Info, method: str) -> Changes:
        """What this stage, of that `method`, changes in the header of a stream of sensors."""
        return {}

    def report(self) -> Report:
        return Report()


@dataclass(frozen=True)
class Method:
    """A stream method, as the registry lists it."""

    settings: type[Stream]
    build: Callable[[Any, Context], Stage]
    """Makes a stage from an instance of `settings`."""
    report: type[Report] = Report
    spatial: bool = False
    """Whether it applies a matrix to sensor channels."""
    needs_outside: bool = False
    """Whether it finds interference outside the signal subspace."""
    keeps_outside: bool = True
    """Whether its output still holds what lies there."""
