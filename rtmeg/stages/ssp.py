"""`ssp`: signal space projection (Uusitalo and Ilmoniemi 1997)."""

from typing import Literal

import mne

from rtmeg.errors import RtmegError
from rtmeg.flow.upstream import Upstream
from rtmeg.geometry import files
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.projectors import projector_fields
from rtmeg.settings.base import Location
from rtmeg.settings.stream import Stream
from rtmeg.stages.common.base import Context
from rtmeg.stages.common.projection import ProjectionReport, rejecting
from rtmeg.stages.common.spatial import Fit, Fitter, spatial_method


class Ssp(Stream):
    """Signal space projection with stored vectors."""

    method: Literal["ssp"]
    projectors: Location | None = None
    """FIF file with the vectors; default: those of the sensors file."""


class SspFitter(Fitter):
    def __init__(self, settings: Ssp, context: Context) -> None:
        self.layout = context.source
        self._projectors: list[mne.Projection] | None = None
        if settings.projectors:
            with files.reading(settings.projectors, "projectors", "projectors"):
                self._projectors = mne.read_proj(settings.projectors)

    def follows(self, old: Geometry, new: Geometry) -> bool:
        return False  # these fields belong to the room

    def fit(self, upstream: Upstream, state: None) -> Fit:
        sensors = upstream.geometry.sensors
        projectors = sensors.info["projs"] if self._projectors is None else self._projectors
        if not (fields := projector_fields(projectors, sensors)).size:
            message = "there are none for these MEG channels. Name a file that holds some."
            raise RtmegError(message, "projectors")
        used = [sensors.respelt(p) for p in projectors if projector_fields([p], sensors).size]
        return rejecting(fields, upstream, "projectors", used)


METHOD = spatial_method(Ssp, SspFitter, ProjectionReport)
