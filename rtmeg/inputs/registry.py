"""The kinds of live input."""

import contextlib
from collections.abc import Callable

from rtmeg.errors import RtmegError
from rtmeg.flow.description import Description
from rtmeg.inputs.lsl import LslSource
from rtmeg.inputs.source import LostError, Source
from rtmeg.settings.sections import Input

SOURCES: dict[str, Callable[[Input], Source]] = {"lsl": LslSource}
"""By the key of `[input]` that chooses each."""


def chosen(settings: Input) -> str | None:
    """The key of the input that `settings` names, if they name one."""
    keys = [key for key in SOURCES if getattr(settings, key)]
    if len(keys) > 1:
        raise RtmegError(f"cannot stand beside input.{keys[0]}. Remove one.", f"input.{keys[1]}")
    return keys[0] if keys else None


def make_source(settings: Input) -> Source:
    """The live input that `settings` names. It connects only when it is asked to."""
    if not (key := chosen(settings)):
        raise RtmegError("is required. `rtmeg streams` lists the names in reach.", "input.lsl")
    return SOURCES[key](settings)


def read_header(source: Source) -> Description:
    """The description of a sender that is there now."""
    with contextlib.closing(source):
        try:
            return source.connect()
        except LostError as error:
            raise RtmegError(f"'{source.name}' did not answer. Check its sender.") from error
