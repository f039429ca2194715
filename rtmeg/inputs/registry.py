"""The kinds of live input."""

import contextlib
from collections.abc import Callable

from rtmeg import liblsl
from rtmeg.config.model import Config
from rtmeg.config.sections import Input
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError
from rtmeg.inputs.fieldtrip.source import FieldTripSource
from rtmeg.inputs.lsl import LslSource
from rtmeg.inputs.lsl_scope import set_scope
from rtmeg.inputs.source import LostError, Source

SOURCES: dict[str, Callable[[Input], Source]] = {"lsl": LslSource, "fieldtrip": FieldTripSource}
"""By the key of `[input]` that chooses each."""


def chosen(settings: Input) -> str | None:
    """The key of the input that `settings` names, if they name one."""
    keys = [key for key in SOURCES if getattr(settings, key)]
    if len(keys) > 1:
        raise RtmegError(f"cannot stand beside input.{keys[0]}. Remove one.", f"input.{keys[1]}")
    return keys[0] if keys else None


def check_markers(settings: Input) -> None:
    for name in settings.markers:
        if [settings.lsl, *settings.markers].count(name) > 1:
            cause = "the MEG stream" if name == settings.lsl else "listed twice"
            raise RtmegError(f"'{name}' is {cause}. Remove it there.", "input.markers")


def check_lsl(config: Config) -> None:
    """Refuse a config that uses LSL on a machine that lacks its library."""
    uses = {
        "input.lsl": config.input.lsl,
        "input.markers": config.input.markers,
        "head.tracking": config.head.tracking == "lsl",
        "publish.lsl": config.publish.lsl,
    }
    if key := next(filter(uses.get, uses), None):
        liblsl.require(key)


def make_source(settings: Input) -> Source:
    """The live input that `settings` names. It connects only when it is asked to."""
    if not (key := chosen(settings)):
        message = "is required, or else input.fieldtrip. `rtmeg streams` lists the names in reach."
        raise RtmegError(message, "input.lsl")
    check_markers(settings)
    set_scope(settings.scope, settings.peers)  # markers and positions come over LSL in any case
    return SOURCES[key](settings)


def read_header(source: Source) -> Description:
    """The description of a sender that is there now."""
    with contextlib.closing(source):
        try:
            return source.connect()
        except LostError as error:
            cause = str(error) or f"'{source.name}' did not answer."
            raise RtmegError(f"{cause} Check the sender.") from error
