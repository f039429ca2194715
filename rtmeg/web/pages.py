"""The pages, and the routes that only the dashboard uses. They are no part of the public API."""

import mimetypes
from pathlib import Path
from typing import Annotated, Protocol

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse
from pydantic import BaseModel, ConfigDict, Field

from rtmeg.errors import ConflictError
from rtmeg.geometry.tracking.status import HeadStatus
from rtmeg.live.runtime import Runtime
from rtmeg.web import status
from rtmeg.web.traces import Trace, prepare, stream_trace

STATIC = Path(__file__).with_name("static")
TRACES = 8
Selection = Annotated[
    str, Field(pattern=rf"^[^:]{{1,64}}(:[0-9]{{1,5}}(,[0-9]{{1,5}}){{0,{TRACES - 1}}})?$")
]
"""A stream and the indices of its channels to draw, as in `raw:0,5`; default: the first few."""
MARKED_S = 70
"""The dashboard scrolls back for a minute, to a plot of six seconds."""


class Switch(BaseModel):
    """`on` is true or false, or null to let the simulation cycle by itself."""

    model_config = ConfigDict(extra="forbid")
    on: bool | None


class View(BaseModel):
    """All that the dashboard draws."""

    traces: dict[str, Trace]
    now: float
    """The newest sample's timestamp."""
    markers: list[tuple[float, str]]
    stimulating: bool | None
    stimulator: bool | None
    head: HeadStatus | None
    sinking: bool | None
    """Of a simulated patient who can move."""


class Simulated(Protocol):
    has_stimulator: bool
    stimulator: bool | None
    stimulating: bool
    moves: bool
    sink: bool | None
    sinking: bool


def page_routes(runtime: Runtime, patient: Simulated | None) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    # Windows' registry may call scripts plain text, and browsers then refuse them as modules.
    mimetypes.add_type("text/javascript", ".js")

    @router.get("/")
    def dashboard() -> Response:
        return FileResponse(STATIC / "index.html")

    @router.get("/participant")
    def participant() -> Response:
        return FileResponse(STATIC / "participant.html")

    @router.get("/docs")
    def docs() -> Response:
        return FileResponse(STATIC / "docs.html")

    @router.get("/v1/dashboard/view")
    def view(stream: Annotated[list[Selection], Query(max_length=12)]) -> View:
        prepare()
        with runtime.lock:
            layouts = runtime.outputs.layouts
            snapshot = runtime.outputs.display.snapshot(runtime.running_engine().sfreq)
            markers, bads = (
                list(runtime.outputs.display.markers),
                runtime.running_engine().bad_channels(),
            )
            now = float(np.nan_to_num(runtime.counters.last_timestamp or 0))
        traces = {}
        for selection in stream:
            name, _, listed = selection.partition(":")
            if layout := layouts.get(name):
                wanted = map(int, listed.split(",")) if listed else range(TRACES)
                picks = [pick for pick in wanted if pick < len(layout.channels)]
                if trace := stream_trace(snapshot, name, layout, picks, bads):
                    traces[selection] = trace
        return View.model_construct(
            traces=traces,
            now=now,
            markers=[(float(at), text[:80]) for at, text in markers if abs(now - at) < MARKED_S],
            stimulating=patient.stimulating if patient and patient.has_stimulator else None,
            stimulator=patient.stimulator if patient else None,
            head=status.head(runtime),
            sinking=patient.sinking if patient and patient.moves else None,
        )

    @router.post("/v1/dashboard/stimulator")
    def stimulator(switch: Switch) -> Switch:
        if not (patient and patient.has_stimulator):
            raise ConflictError("only the demo has a stimulator to switch.")
        patient.stimulator = switch.on
        return switch

    @router.post("/v1/dashboard/sink")
    def sink(switch: Switch) -> Switch:
        if not (patient and patient.moves):
            raise ConflictError("only the patient of `rtmeg demo --moving` can be moved.")
        patient.sink = switch.on
        return switch

    return router
