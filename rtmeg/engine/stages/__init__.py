"""One stage for each stream method."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from rtmeg.config.streams import Stream
from rtmeg.engine.stages import dssp, estimate, multipole, projection
from rtmeg.engine.stages.base import Context, Stage
from rtmeg.engine.stages.spatial import Fitter, SpatialStage
from rtmeg.errors import RtmegError

FITTERS: dict[str, Callable[[Any, Context], Fitter]] = {
    "dssp": dssp.DsspFitter,
    "bdssp": dssp.DsspFitter,
    "cbdssp": dssp.CbdsspFitter,
    "sss": multipole.SssFitter,
    "tsss": multipole.TsssFitter,
    "exsss": multipole.ExsssFitter,
    "genexsss": multipole.ExsssFitter,
    "beamspace": projection.BeamspaceFitter,
    "ssp": projection.SspFitter,
    "hfc": projection.HfcFitter,
    "nulling": estimate.NullingFitter,
    "lcmv": estimate.LcmvFitter,
    "minimum_norm": estimate.MinimumNormFitter,
}
# By name, since scipy.signal takes a second to import and many set-ups do without it.
TEMPORAL = {
    "filter": ("temporal", "FilterStage"),
    "decimate": ("temporal", "DecimateStage"),
    "power": ("features", "PowerStage"),
    "phase": ("features", "PhaseStage"),
    "connectivity": ("features", "ConnectivityStage"),
}
NEED_OUTSIDE = ("dssp", "bdssp", "cbdssp", "tsss")
LEAVE_NO_OUTSIDE = ("sss", "tsss", "exsss", "genexsss", "beamspace", "cbdssp")


def build_stage(settings: Stream, context: Context) -> Stage:
    if settings.method in TEMPORAL:
        module, name = TEMPORAL[settings.method]
        stage: Stage = getattr(import_module(f"{__name__}.{module}"), name)(settings, context)
        return stage
    if context.source.kind != "sensor":
        message = f"{settings.method} needs sensor channels, but '{settings.source}' holds"
        raise RtmegError(f"{message} {context.source.kind}s. Read from a stream above it.", "from")
    for name in context.config.ancestry(settings.source):
        above = context.config.streams[name].method
        if settings.method in NEED_OUTSIDE and above in LEAVE_NO_OUTSIDE:
            raise RtmegError(
                f"{settings.method} finds interference outside the signal subspace, and {above} in "
                f"'{name}' leaves nothing there. Put {settings.method} first.",
                "from",
            )
    return SpatialStage(FITTERS[settings.method](settings, context))
