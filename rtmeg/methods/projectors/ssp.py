"""`ssp`: signal space projection (Uusitalo and Ilmoniemi 1997)."""

from typing import Literal

import mne

from rtmeg.config.base import Location
from rtmeg.config.stream import Stream
from rtmeg.core.spatial import Fit, Fitter, spatial_method
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.geometry import files
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.projectors import projector_fields
from rtmeg.methods.projectors.projection import ProjectionReport, rejecting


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
