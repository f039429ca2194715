"""What every stage is, what it is built from, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from rtmeg.config.sections import Region
from rtmeg.config.stream import Stream
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.geometry.tracking.position import Located


class Report(BaseModel):
    """A stage's warnings. A subclass adds the method's own figures, which the status shows."""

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
    """The layout of the stream that the stage reads."""
    head: Located
    """The tracker, for a stream that publishes what it finds."""
    regions: Mapping[str, Region] = field(default_factory=dict)
    above: "tuple[Stage, ...]" = ()
    """That stream's stage, the stage that this one reads, and so on."""
    live: bool = False
    """Whether a block must never wait. On a recording, a stage may take its time."""


class Stage(ABC):
    """Turns the blocks of one stream into those of another."""

    layout: Layout
    """What its output holds."""
    revision = 0
    """Counts the changes of its operator or its settings."""
    hold_s = 0.0
    """How long it holds samples back. They keep their timestamps."""

    @abstractmethod
    def process(self, block: SampleBlock) -> SampleBlock | None:
        """The output for the next block of input, or None if there is no new sample yet."""

    def flush(self) -> SampleBlock | None:
        """Return the next block that it holds back, or None. No more input is coming for now."""
        return None

    def report(self) -> Report:
        """Its present figures and warnings, for the status."""
        return Report()

    def close(self) -> None:  # noqa: B027 - few stages hold a file or a process
        """Release what it holds, without waiting. It gets no block after this."""


@dataclass(frozen=True)
class Method:
    """A stream method: its keys, and how its stage is made."""

    settings: type[Stream]
    """The model of its keys."""
    build: Callable[[Any, Context], Stage]
    """Makes a stage from an instance of `settings` and a `Context`."""
    report: type[Report] = Report
    """The model of its figures."""
    spatial: bool = False
    """Whether it applies a matrix to sensor channels."""
    needs_outside: bool = False
    """Whether it finds interference outside the signal subspace."""
    keeps_outside: bool = True
    """Whether its output still holds what lies there."""
