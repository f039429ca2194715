"""What the methods that give one signed channel for each region share."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.flow.block import Layout
from rtmeg.flow.linear_map import LinearMap
from rtmeg.flow.upstream import Upstream
from rtmeg.geometry.model import Geometry
from rtmeg.methods import nulling, regional
from rtmeg.methods.linalg import decibels
from rtmeg.settings.base import Names
from rtmeg.settings.sections import Region
from rtmeg.settings.stream import Stream
from rtmeg.stages.common.base import Context, Report
from rtmeg.stages.common.spatial import Fit, Fitter

Orientations = Sequence[Array] | None
FIELDLESS = 0.02
"""A region whose mean field is weaker than this share of its sources' fields cancels itself."""
RADIAL = 0.1
"""An orientation with less than this share of the strongest one's field is within 6° of radial."""
NOISY_DB = 30
"""Noise gain from which the output of a usual source is mostly sensor noise."""


class Estimate(Stream):
    """Keys of the methods that give one channel for each region."""

    regions: Annotated[Names, Field(min_length=1, max_length=limits.REGIONS)]
    """The regions to publish."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"regions": self.regions}


class RegionStatus(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    orientation: tuple[float, float, float]
    noise_gain_db: float
    """Sensor noise in the output, over that of the quietest filter with the same gain."""
    crosstalk_db: dict[str, float]
    """Power from each region's sources, over that from this one's: a row of the matrix."""


class EstimateReport(Report):
    regions: dict[str, RegionStatus]


class Roi:
    """One region's lead field, reduced to what the estimates need."""

    def __init__(self, name: str, region: Region, geometry: Geometry, modes: int) -> None:
        lead = geometry.region(name, region).lead
        noise = geometry.sensors.noise[:, None]
        leading = nulling.modes(lead / noise[..., None], 2 * modes)
        self.name = name
        self.columns = np.hstack([lead.mean(1), noise * leading.vectors * leading.values])
        """The mean lead field, then a factor of the sources' mean Gram matrix."""
        self.orientation: Array | None = None
        strength = np.linalg.norm(lead.mean(1) / noise, 2)
        if strength < FIELDLESS * leading.values[0]:
            message = (
                "a uniform current here gives no field, as at the centre of a sphere. Move it."
            )
            raise RtmegError(message, f"regions.{name}")
        if given := region.orientation:
            self.orientation = np.array(given) / np.linalg.norm(given)
            if np.linalg.norm(lead.mean(1) / noise @ self.orientation) < RADIAL * strength:
                message = "is nearly radial, and MEG cannot see such a current. Turn or remove it."
                raise RtmegError(message, f"regions.{name}.orientation")


class EstimateFitter(Fitter):
    """Regions, orientations and the report."""

    adaptive = True
    uses_lead = True

    def __init__(
        self,
        settings: Estimate,
        context: Context,
        unit: str = "A*m",
        modes: int = nulling.CANDIDATES,
    ) -> None:
        self._count = count = len(settings.regions)
        source = context.source
        self.layout = Layout(
            "source",
            settings.regions,
            ("misc",) * count,
            (unit,) * count,
            source.sfreq,
            source.delay_s,
        )
        regions = {
            n: context.regions[n] for names in settings.region_keys().values() for n in names
        }
        self._reduced = lru_cache(1)(
            lambda geometry: [Roi(name, each, geometry, modes) for name, each in regions.items()]
        )

    def _rois(self, upstream: Upstream) -> list[Roi]:
        """The published regions, then those that are only nulled."""
        return self._reduced(upstream.geometry)

    def _leads(self, upstream: Upstream) -> tuple[list[Array], list[Array]]:
        """Each region's mean lead field and Gram factor, as the data here hold them."""
        seen = [upstream.lead(roi.columns) for roi in self._rois(upstream)]
        return [columns[:, :3] for columns in seen], [columns[:, 3:] for columns in seen]

    def _ready(self, upstream: Upstream) -> bool:
        return upstream.count >= min(upstream.rank, upstream.window.length // 2)

    def _covariance(self, upstream: Upstream) -> Array:
        return upstream.cov if self._ready(upstream) else np.eye(len(upstream.whitener))

    def _orient(
        self, upstream: Upstream, index: int, filters: Array, cov: Array, previous: Orientations
    ) -> Array:
        given = self._rois(upstream)[index].orientation
        if given is not None:
            return given
        return regional.strongest_orientation(filters, cov, previous[index] if previous else None)

    def _report(self, upstream: Upstream, weights: Array, orientations: list[Array]) -> Report:
        means, factors = self._leads(upstream)
        talk = regional.crosstalk(weights, factors)
        names, regions = [roi.name for roi in self._rois(upstream)], {}
        for index, (weight, axis) in enumerate(zip(weights, orientations, strict=True)):
            field = means[index] @ axis
            regions[names[index]] = RegionStatus(
                orientation=axis.tolist(),
                # Against the matched filter, which has the least noise of all with the same gain.
                noise_gain_db=decibels((weight @ weight) * (field @ field), (weight @ field) ** 2),
                crosstalk_db={n: decibels(x, 1) for n, x in zip(names, talk[index], strict=True)},
            )
        return EstimateReport(regions=regions).warning(
            *(
                f"Region '{name}' has {region.noise_gain_db:.0f} dB more noise than it would "
                "alone. Move the regions apart, or lower components."
                for name, region in regions.items()
                if region.noise_gain_db > NOISY_DB
            )
        )

    def _result(self, upstream: Upstream, weights: Array, orientations: list[Array]) -> Fit:
        operator = LinearMap(upstream.whitener.filters(weights.T), adaptive=True)
        report, ready = self._report(upstream, weights, orientations), self._ready(upstream)
        return Fit(operator, len(weights), report, not ready, orientations if ready else None)
