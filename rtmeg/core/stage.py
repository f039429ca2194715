"""What every stage is, what it is built from, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import mne
import numpy as np
from pydantic import BaseModel, ConfigDict

from rtmeg.arrays import Array
from rtmeg.config.sections import Region
from rtmeg.config.stream import Stream
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.features.baseline import Scorer
from rtmeg.geometry.records import Changes
from rtmeg.geometry.tracking.position import Located

Arrays = Mapping[str, Array]
Lesson = Callable[[frozenset[int]], Any]
"""Gets the bad sensors, and returns what `Stage.learn` takes, or None."""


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

    adaptive = False
    """Whether it learns from the data, and so can be frozen."""
    remembers = False
    """Whether it has a memory that a user may want to clear."""
    frozen = False
    forced = False
    """Refit once, even when frozen."""
    forgetful = False
    """Refit once without the memory."""
    error: str | None = None
    """Why its last refit failed."""

    @abstractmethod
    def process(self, block: SampleBlock) -> SampleBlock | None:
        """The next block; None when a stream at a lower rate has no sample yet."""

    def flush(self) -> SampleBlock | None:
        """The next of the blocks that it holds back, as no more input is coming for now."""
        return None

    @property
    def ready(self) -> bool:
        """Whether it has learnt enough to be frozen."""
        return True

    def lesson(self) -> Lesson | None:
        """Work for the refit worker, on copies of its data. Spatial stages have a `Fitter`."""
        return None

    def learn(self, outcome: Any) -> None:
        """Take what a lesson has returned, between two blocks."""
        raise NotImplementedError

    def arrays(self) -> Arrays | None:
        """What it has learnt, as plain arrays."""
        return None

    def restore(self, arrays: Arrays) -> None:
        """The reverse of `arrays`. Raises `ValueError` or `KeyError` for those of another stage."""
        raise ValueError("this stream has no operator")

    def mark(self, label: str, timestamp: float) -> None:  # noqa: B027 - few stages listen
        """Learn of a marker."""

    def triggered(self, names: Sequence[str], block: SampleBlock) -> None:  # noqa: B027
        """Learn of the next block of the trigger channels, which have these `names`."""

    def reset(self) -> None:  # noqa: B027
        """Drop at once what it has learnt of a person's performance."""

    def cued_by(self, labels: Iterable[str]) -> bool:
        """Whether it would learn from some of these markers."""
        return False

    def lacking_trials(self, coming: Iterable[str]) -> str | None:
        """Why it will have no model after these markers, which `reset` it if they are its cues."""
        return None

    def keeps(self) -> str | None:
        """What a user would lose if it were built anew, such as "the baseline"."""
        return "the baseline" if self.scorer and self.scorer.taken else None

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
