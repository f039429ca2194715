"""The list of stream methods, and the rules on their order."""

from collections.abc import Iterable, Mapping
from importlib import import_module

import mne

from rtmeg.errors import RtmegError
from rtmeg.geometry.sensors import maxwell_filtered
from rtmeg.settings.stream import Stream
from rtmeg.stages.common.base import Context, Method, Stage

NAMES = (
    "dssp",
    "bdssp",
    "cbdssp",
    "beamspace",
    "sss",
    "tsss",
    "exsss",
    "genexsss",
    "ssp",
    "hfc",
    "nulling",
    "lcmv",
    "minimum_norm",
    "filter",
    "power",
    "phase",
    "connectivity",
    "decimate",
    "head_position",
)
"""Each is a file in this package that defines `METHOD`."""
METHODS: dict[str, Method] = {name: import_module(f"{__package__}.{name}").METHOD for name in NAMES}


def refuse_order(method: str, above: Iterable[str], field: str) -> None:
    """Refuse a `method` that cannot work behind the methods `above` it."""
    for earlier in above:
        if METHODS[method].needs_outside and not METHODS[earlier].keeps_outside:
            message = f"{method} finds interference outside the signal subspace, and {earlier}"
            raise RtmegError(
                f"{message} before it leaves nothing there. Put {method} first.", field
            )


def refuse_after_maxfilter(streams: Mapping[str, Stream], info: mne.Info) -> None:
    """The same rule for a recording that has been through SSS already."""
    if maxwell_filtered(info):
        for name, stream in streams.items():
            if METHODS[stream.method].needs_outside:
                message = f"{stream.method} finds interference outside the signal subspace, and"
                message += (
                    " Maxwell filtering has left nothing there. Use the unfiltered recording."
                )
                raise RtmegError(message, f"streams.{name}.method")


def build_stage(settings: Stream, context: Context) -> Stage:
    method = METHODS[settings.method]
    if method.spatial and context.source.kind != "sensor":
        message = f"{settings.method} needs sensor channels, but '{settings.source}' holds"
        raise RtmegError(f"{message} {context.source.kind}s. Read from a stream above it.", "from")
    return method.build(settings, context)
