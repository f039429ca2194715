"""One stage for each stream method."""

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

import mne

from rtmeg.config import Config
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


def refuse_order(method: str, above: Iterable[str], field: str) -> None:
    for earlier in above:
        if method in NEED_OUTSIDE and earlier in LEAVE_NO_OUTSIDE:
            message = f"{method} finds interference outside the signal subspace, and {earlier}"
            raise RtmegError(
                f"{message} before it leaves nothing there. Put {method} first.", field
            )


def refuse_after_maxfilter(config: Config, info: mne.Info) -> None:
    """The same rule for a recording that has been through SSS already."""
    if any(record["max_info"].get("sss_info") for record in info["proc_history"]):
        for name, stream in config.streams.items():
            if stream.method in NEED_OUTSIDE:
                message = f"{stream.method} finds interference outside the signal subspace, and"
                message += (
                    " Maxwell filtering has left nothing there. Use the unfiltered recording."
                )
                raise RtmegError(message, f"streams.{name}.method")


def build_stage(settings: Stream, context: Context) -> Stage:
    if settings.method in TEMPORAL:
        module, name = TEMPORAL[settings.method]
        stage: Stage = getattr(import_module(f"{__name__}.{module}"), name)(settings, context)
        return stage
    if context.source.kind != "sensor":
        message = f"{settings.method} needs sensor channels, but '{settings.source}' holds"
        raise RtmegError(f"{message} {context.source.kind}s. Read from a stream above it.", "from")
    config = context.config
    above = [config.streams[name].method for name in config.ancestry(settings.source)]
    refuse_order(settings.method, above, "from")
    return SpatialStage(FITTERS[settings.method](settings, context))
