"""The routes of a protocol, and those of the participant's page."""

import asyncio
import contextlib
import hmac
import json
from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, Header, HTTPException, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from rtmeg import clock
from rtmeg.core.block import SampleBlock
from rtmeg.live.runtime import Runtime
from rtmeg.study.conductor import Conductor
from rtmeg.study.frames import SHOWN, SHOWN_COLUMNS
from rtmeg.web.status import ProtocolStatus, protocol_status

REPEAT_S = 1.0
"""A frame is sent again after this long, so that a page can tell a pause from a lost service."""
WIDTH = 1 + len(SHOWN_COLUMNS)


class NewRun(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)
    participant: str = Field("", pattern=r"^([^./\\][^/\\]{0,63})?$")
    """A code, such as `P07`. It names the recording, and its number decides on sham feedback."""


class Drawn(BaseModel):
    """Each row is a frame's time on the service's clock, then its `SHOWN_COLUMNS`."""

    frames: list[Annotated[list[FiniteFloat], Field(min_length=WIDTH, max_length=WIDTH)]]


def protocol_routes(runtime: Runtime, refusals: dict[int | str, dict[str, Any]]) -> APIRouter:
    router, conductor = APIRouter(prefix="/v1/protocol", responses=refusals), Conductor(runtime)

    @router.post("/start")
    def start_protocol(run: NewRun | None = None) -> ProtocolStatus | None:
        """Begin a run of the config's protocol. One that cannot run is refused, with the cause."""
        conductor.start(run.participant.strip() if run else "")
        return protocol_status(runtime)

    @router.post("/pause")
    def pause_protocol() -> ProtocolStatus | None:
        """Stop the block's clock. A baseline begins anew afterwards."""
        conductor.pause()
        return protocol_status(runtime)

    @router.post("/resume")
    def resume_protocol() -> ProtocolStatus | None:
        """Go on after a pause."""
        conductor.resume()
        return protocol_status(runtime)

    @router.post("/end")
    def end_protocol() -> ProtocolStatus | None:
        """End the run early."""
        conductor.end()
        return protocol_status(runtime)

    return router


def participant_routes(runtime: Runtime) -> APIRouter:
    async def admit(x_display_key: Annotated[str, Header()] = "") -> None:
        """Beside the status, these frames would show an operator whether they are sham."""
        sham = runtime.config.protocol and runtime.config.protocol.sham
        if sham and not hmac.compare_digest(x_display_key.encode(), sham.key.encode()):
            raise HTTPException(403, "This screen is not set up yet. Please tell the operator.")

    guard = [Depends(admit)]
    router = APIRouter(prefix="/v1/participant", dependencies=guard, include_in_schema=False)

    async def lines(sound: bool) -> AsyncIterator[str]:
        new, board = asyncio.Event(), runtime.outputs.board
        wake = partial(asyncio.get_running_loop().call_soon_threadsafe, new.set)
        with board.watching(wake, sound):
            while not board.closed:
                new.clear()
                settings = runtime.config.protocol
                look = settings.model_dump(include={"display", "sound"}) if settings else {}
                yield json.dumps(board.frame._asdict() | look) + "\n"
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(REPEAT_S):
                        await new.wait()

    @router.get("/frames")
    async def frames(x_sound: Annotated[str, Header()] = "on") -> Response:
        return StreamingResponse(lines(x_sound == "on"), media_type="application/x-ndjson")

    @router.get("/clock")
    async def now() -> float:
        return clock.now()

    @router.post("/drawn")
    def drawn(report: Drawn) -> None:
        rows = np.array(report.frames)
        with runtime.lock:
            if len(rows) and (recorder := runtime.outputs.recorder):
                recorder.add({SHOWN: SampleBlock(rows[:, 1:], rows[:, 0])})

    return router
