"""`beamspace`: keep the fields that some sources can produce (Sekihara et al. 2018, eq. 23)."""

from typing import Literal

from rtmeg.arrays import Array
from rtmeg.config.base import Name
from rtmeg.config.stream import Auto, Count, Stream
from rtmeg.core.linear_map import LinearMap
from rtmeg.core.spatial import Fit, Fitter, spatial_method
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.geometry.model import Geometry
from rtmeg.memo import Memo
from rtmeg.methods.beamspace import gram


class Beamspace(Stream):
    """Project onto the fields that a region, or the whole brain, can produce."""

    method: Literal["beamspace"]
    region: Name | None = None
    """Name of the region; default: the whole source space."""
    dimension: Count | Auto = "auto"
    """Number of basis vectors."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"region": (self.region,)} if self.region else {}


class BeamspaceReport(Report):
    dimension: int


class BeamspaceFitter(Fitter):
    uses_lead = True

    def __init__(self, settings: Beamspace, context: Context) -> None:
        self.layout = context.source
        self._dimension = settings.dimension
        name = settings.region
        self._region = (name, context.regions[name]) if name else None
        self._factor = Memo(lambda sources, sensors: gram.factor(sources.lead, sensors.noise))

    def _lead_factor(self, geometry: Geometry) -> Array:
        sources = geometry.region(*self._region) if self._region else geometry.extent.sources
        return self._factor(sources, geometry.still.sensors)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        values, vectors = gram.spectrum(upstream.lead(self._lead_factor(upstream.geometry)))
        size = self._dimension
        if size == "auto":
            size = gram.dimension(values, share=1)
        if size > upstream.rank:
            raise RtmegError(f"exceeds the data's rank of {upstream.rank}. Lower it.", "dimension")
        basis, whitener = vectors[:, :size], upstream.whitener
        operator = LinearMap(whitener.filters(basis), whitener.patterns(basis).T)
        return Fit(operator, size, BeamspaceReport(dimension=size))


METHOD = spatial_method(Beamspace, BeamspaceFitter, BeamspaceReport, keeps_outside=False)
