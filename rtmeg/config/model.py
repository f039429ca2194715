"""A whole config file, and the rules that tie its sections together."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rtmeg import limits
from rtmeg.config.base import Name, Settings, fold, problem
from rtmeg.config.protocol import ProtocolSettings
from rtmeg.config.sections import Control, Head, Input, Publish, Record, Refit, Region
from rtmeg.config.stream import Stream
from rtmeg.core.registry import METHODS
from rtmeg.errors import suggest

RESERVED = ("raw", "meta", "triggers", "markers", "auxiliary", "events")


def _with_method(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    method = fold(next((v for k, v in given.items() if fold(k) == "method"), ""))
    if not isinstance(method, str) or method not in METHODS:
        cause = f"unknown method '{method}'." if method else "is required."
        raise problem("method", f"{cause} {suggest(str(method), METHODS)}")
    return {k: v for k, v in given.items() if fold(k) != "method"} | {"method": method}


if TYPE_CHECKING:
    StreamSettings = Stream
else:
    StreamSettings = Annotated[
        reduce(or_, (method.settings for method in METHODS.values())),
        Field(discriminator="method"),
        BeforeValidator(_with_method),
    ]


class Config(Settings):
    """A whole config file."""

    input: Input = Input()
    head: Head = Head()
    refit: Refit = Refit()
    publish: Publish = Publish()
    control: Control = Control()
    record: Record = Field(default={}, validate_default=True)
    protocol: ProtocolSettings | None = None
    regions: Annotated[dict[Name, Region], Field(max_length=limits.REGIONS)] = {}
    streams: Annotated[dict[Name, StreamSettings], Field(max_length=limits.STREAMS)] = {}

    def ancestry(self, name: str) -> list[str]:
        """The stream `name`, its source, that one's source and so on, without `raw`."""
        chain: list[str] = []
        while name != "raw":
            if name in chain:
                cycle = " -> ".join([*chain[chain.index(name) :], name])
                message = f'streams read from each other in a cycle ({cycle}). Let one read "raw".'
                raise problem(f"streams.{name}.from", message)
            if name not in self.streams:
                hint = suggest(name, ["raw", *self.streams])
                raise problem(f"streams.{chain[-1]}.from", f"there is no stream '{name}'. {hint}")
            chain.append(name)
            name = self.streams[name].source
        return chain

    @model_validator(mode="after")
    def _references(self) -> Self:
        folded = [name.lower() for name in self.streams]
        for name, stream in self.streams.items():
            if name.lower() in RESERVED:
                raise problem(f"streams.{name}", "this name is reserved. Choose another.")
            if folded.count(name.lower()) > 1:
                raise problem(f"streams.{name}", "another name differs only in case. Rename one.")
            self.ancestry(name)
            seen: set[str] = set()
            for key, regions in stream.region_keys().items():
                for region in regions:
                    self._need_region(region, f"streams.{name}.{key}")
                    if region in seen:
                        raise problem(f"streams.{name}.{key}", f"names '{region}' twice.")
                    seen.add(region)
        if self.head.source_region:
            self._need_region(self.head.source_region, "head.source_region")
        known = ["raw", "triggers", *self.streams]
        chosen = {"publish.lsl": self.publish.lsl, "record.streams": self.record.streams}
        chosen["publish.osc_streams"] = self.publish.osc_streams
        chosen["protocol.feedback"] = (self.protocol.feedback,) if self.protocol else ()
        for key, names in chosen.items():
            for name in set(names) - set(known):
                raise problem(key, f"there is no stream '{name}'. {suggest(name, known)}")
        return self

    def _need_region(self, name: str, key: str) -> None:
        if name not in self.regions:
            raise problem(key, f"there is no region '{name}'. {suggest(name, self.regions)}")
