"""The section `[protocol]`."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from rtmeg.config.base import Location, Name, Settings, Text, problem

MOST_BLOCKS = 2000
BlockKind = Literal["baseline", "rest", "feedback"]


class Period(Settings):
    """One block of a protocol."""

    kind: BlockKind
    """What happens in it."""
    duration_s: float = Field(ge=0.1, le=7200)
    """Its length. A baseline counts only unflagged data."""
    text: Text | None = None
    """The instruction on the participant's page."""
    marker: Text | None = None
    """A further marker at its start, such as a decoder's cue."""

    @model_validator(mode="after")
    def _long_enough(self) -> Self:
        if self.kind == "baseline" and self.duration_s < 2:
            raise problem("duration_s", "a baseline needs 2 s or more.")
        return self


class Rounds(Settings):
    """Blocks that are run several times."""

    repeat: int = Field(ge=1, le=MOST_BLOCKS)
    """How often."""
    blocks: tuple[Period, ...] = Field(min_length=1, max_length=100)
    """The blocks of one round."""


class Sham(Settings):
    """Half of the participants see another run's feedback."""

    recording: Location
    """A recording of a protocol with at least as much feedback."""
    seed: int = Field(ge=0)
    """Decides who. It is in no reply and no recording; keep it from the operator."""
    key: str = Field(pattern=r"^[A-Za-z0-9_-]{8,64}$")
    """A word of 8 or more letters and digits, as secret. The participant's page needs it once, as
    `/participant#KEY`."""


def _form(given: object) -> str:
    keys = [str(key).lower() for key in given] if isinstance(given, dict) else []
    return "rounds" if isinstance(given, Rounds) or {"repeat", "blocks"} & set(keys) else "block"


Entry = Annotated[
    Annotated[Period, Tag("block")] | Annotated[Rounds, Tag("rounds")], Discriminator(_form)
]


class ProtocolSettings(Settings):
    """A sequence of blocks that the operator starts, and what the participant is shown."""

    feedback: Name
    """The `reward` stream to show."""
    blocks: tuple[Entry, ...] = Field(min_length=1, max_length=200)
    """Blocks, and rounds of blocks, in their order."""
    display: Literal["bar", "disc"] = "bar"
    """What the participant's page draws."""
    sound: bool = True
    """Play a tone for each reward."""
    record: bool = True
    """Record each run in a file of its own. Another recording pauses meanwhile."""
    sham: Sham | None = None
    """Sham feedback; see `[protocol.sham]`."""

    @property
    def plan(self) -> list[Period]:
        """With the rounds spelt out."""
        parts = (e.blocks * e.repeat if isinstance(e, Rounds) else (e,) for e in self.blocks)
        return [period for part in parts for period in part]

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if (
            sum(len(e.blocks) * e.repeat if isinstance(e, Rounds) else 1 for e in self.blocks)
            > MOST_BLOCKS
        ):
            raise problem("blocks", f"come to over {MOST_BLOCKS}. Repeat them less often.")
        return self
