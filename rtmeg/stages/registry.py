"""The list of stream methods, and the rules on their order."""

from collections.abc import Iterable, Mapping
from importlib import import_module

from rtmeg.errors import RtmegError
from rtmeg.flow.past import Past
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
    "envelope",
    "power",
    "phase",
    "connectivity",
    "reward",
    "decoder",
    "decimate",
    "head_position",
)
"""Each is a file in this package that defines `METHOD`."""
METHODS: dict[str, Method] = {name: import_module(f"{__package__}.{name}").METHOD for name in NAMES}
CLEANING = "dssp"
"""The method that `rtmeg clean` applies, in a form of its own."""


def refuse_order(method: str, above: Iterable[str], field: str) -> None:
    """Refuse a `method` that cannot work behind the methods `above` it."""
    for earlier in above:
        if METHODS[method].needs_outside and not METHODS[earlier].keeps_outside:
            message = f"{method} finds interference outside the signal subspace, and {earlier}"
            raise RtmegError(
                f"{message} before it leaves nothing there. Put {method} first.", field
            )


def refuse_past(methods: Mapping[str, str], past: Past) -> None:
    """The same rule for what was done before rtmeg ran. `methods` are by the key of each."""
    for key, method in methods.items():
        if METHODS[method].needs_outside and past.filtered_rank:
            done = (
                f"these data have a rank of {past.filtered_rank}, as after Maxwell filtering, which"
            )
            raise RtmegError(
                f"{method} finds interference outside the signal subspace, and "
                f"{done if past.found else 'Maxwell filtering'} has left nothing there. Use the "
                "unfiltered recording or stream.",
                key or None,
            )
        refuse_order(method, (each for each in past.methods if each in METHODS), key)


def needing_outside(streams: Mapping[str, Stream]) -> list[str]:
    """The names of those that `refuse_past` may refuse."""
    return [name for name, stream in streams.items() if METHODS[stream.method].needs_outside]


def build_stage(settings: Stream, context: Context) -> Stage:
    method = METHODS[settings.method]
    if method.spatial and context.source.kind != "sensor":
        message = f"{settings.method} needs sensor channels, but '{settings.source}' holds"
        raise RtmegError(f"{message} {context.source.kind}s. Read from a stream above it.", "from")
    return method.build(settings, context)
