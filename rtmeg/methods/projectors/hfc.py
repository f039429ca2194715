"""`hfc`: homogeneous field correction (Tierney et al. 2021)."""

from typing import Literal

from pydantic import Field

from rtmeg.config.stream import Stream
from rtmeg.core.spatial import Fit, Fitter, spatial_method
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.geometry import multipoles
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.projectors import as_projectors
from rtmeg.methods.projectors.projection import ProjectionReport, rejecting


class Hfc(Stream):
    """Homogeneous field correction, for OPM arrays."""

    method: Literal["hfc"]
    order: int = Field(1, ge=1, le=6)
    """1 removes uniform fields, 2 their gradients too, and so on."""


class HfcFitter(Fitter):
    def __init__(self, settings: Hfc, context: Context) -> None:
        self.layout = context.source
        self._order = settings.order
        if "grad" in context.source.types:
            message = 'hfc is for arrays of magnetometers. Use "sss" with planar gradiometers.'
            raise RtmegError(message, "method")

    def follows(self, old: Geometry, new: Geometry) -> bool:
        return False  # these fields belong to the room

    def fit(self, upstream: Upstream, state: None) -> Fit:
        sensors = upstream.geometry.sensors
        fields = multipoles.external_basis(sensors, self._order)
        return rejecting(fields, upstream, "order", as_projectors(fields, sensors.names, "HFC"))


METHOD = spatial_method(Hfc, HfcFitter, ProjectionReport)
