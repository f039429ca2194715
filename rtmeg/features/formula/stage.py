"""`formula`: arithmetic on the channels of other streams, sample by sample."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg import limits
from rtmeg.config.base import Text, problem
from rtmeg.config.stream import Stream
from rtmeg.core.block import SampleBlock
from rtmeg.core.stage import Context, Method, Report, Stage
from rtmeg.core.temporal import feature_layout
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.features.formula.expression import (
    FormulaError,
    Reference,
    evaluate,
    parse,
    references,
    unit,
)
from rtmeg.geometry.sensors import normalise
from rtmeg.quality.finite import FiniteHold


def refuse_unreadable(text: str, key: str) -> None:
    """For a validator of the formula under `key`."""
    try:
        if not references(parse(text)):
            raise FormulaError("reads no channel. Name one as STREAM.CHANNEL.")
    except FormulaError as error:
        raise problem(key, str(error)) from None


class Formula(Stream):
    """Arithmetic on the channels of other streams, sample by sample."""

    method: Literal["formula"]
    channels: dict[Text, Annotated[str, Field(max_length=limits.FORMULA_LENGTH)]] = Field(
        min_length=1, max_length=limits.FORMULAS
    )
    """Each output channel's name with its formula, such as `tbr = "log(theta.a / beta.a)"`. A
    channel's name without `STREAM.` before it means a channel of the stream in `from`."""

    joins_key: ClassVar[str] = "channels"

    @model_validator(mode="after")
    def _readable(self) -> Self:
        for name, text in self.channels.items():
            refuse_unreadable(text, f"channels.{name}")
        return self

    def joins(self) -> tuple[str, ...]:
        named = (each for text in self.channels.values() for each in references(parse(text)))
        return tuple(dict.fromkeys(each.stream or self.source for each in named))


class FormulaStage(Stage):
    def __init__(self, settings: Formula, context: Context) -> None:
        source = context.source
        self._terms = list(map(parse, settings.channels.values()))
        self._columns = {
            each: column_of(each, settings.source, source.channels, "channels")
            for term in self._terms
            for each in references(term)
        }
        units = [unit(term, lambda each: source.units[self._columns[each]]) for term in self._terms]
        self.layout = feature_layout(source, list(settings.channels), units)
        self._hold = FiniteHold(len(self._terms))

    def process(self, block: SampleBlock) -> SampleBlock:
        out = np.empty((len(block.data), len(self._terms)))
        with np.errstate(all="ignore"):
            for column, term in enumerate(self._terms):
                out[:, column] = evaluate(term, lambda each: block.data[:, self._columns[each]])
        return self._hold(block.carrying(out, block.flags, self.revision))

    def report(self) -> Report:
        if not (names := [self.layout.channels[column] for column in sorted(self._hold.failed)]):
            return Report()
        return Report().warning(
            f"The formula of {listing(names)} has had no finite value at times, as for a division "
            "by 0 or the logarithm of a negative number. Those blocks are flagged invalid."
        )


def column_of(wanted: Reference, default: str, joined: tuple[str, ...], key: str) -> int:
    """Sensors' names may be spelt in any of the usual ways, as long as that is unambiguous."""
    prefix = f"{wanted.stream or default}."
    own = {
        name.removeprefix(prefix): at for at, name in enumerate(joined) if name.startswith(prefix)
    }
    alike = [at for name, at in own.items() if normalise(name) == normalise(wanted.channel)]
    if wanted.channel in own or len(alike) == 1:
        return own[wanted.channel] if wanted.channel in own else alike[0]
    hint = suggest(wanted.channel, own)
    if not wanted.stream and not hint.startswith("Did you mean"):
        hint = "Write it as STREAM.CHANNEL, with quotes around a name that holds a sign or a space."
    raise RtmegError(f"'{prefix[:-1]}' has no channel '{wanted.channel}'. {hint}", key)


METHOD = Method(Formula, FormulaStage)
