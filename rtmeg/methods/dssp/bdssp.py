"""`bdssp`: beamspace dual signal subspace projection (Sekihara et al. 2018, equation 29)."""

from typing import Literal

from rtmeg.arrays import Array
from rtmeg.config.stream import OneRegion
from rtmeg.core.spatial import Fit, spatial_method
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.methods.dssp.cancelling import CancellingFit, CancellingStage
from rtmeg.methods.dssp.intersection import Intersection
from rtmeg.methods.dssp.intersection_fitter import (
    IntersectionFitter,
    IntersectionKeys,
    IntersectionReport,
)


class Bdssp(IntersectionKeys, OneRegion):
    """Keep one region's activity and remove that of stronger sources elsewhere."""

    method: Literal["bdssp"]


class BdsspFitter(IntersectionFitter):
    """The signal subspace is that of one region."""

    def __init__(self, settings: Bdssp, context: Context) -> None:
        super().__init__(settings, context, settings.region)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        space = self._subspace(upstream)
        if waiting := self._waiting(upstream, space):
            return waiting
        found = self._components(upstream, space)
        removal = self._canceller(upstream, found, found.interference)
        return CancellingFit(
            removal.operator(upstream.whitener),
            upstream.rank - removal.gains.shape[1],
            self._report(upstream, found, removal),
            at_work=removal.at_work,
        )

    def _fast_courses(self, upstream: Upstream, shared: Intersection) -> Array:
        return shared.filters[:0].T  # what bDSSP removes is brain too, so speed says nothing


METHOD = spatial_method(
    Bdssp, BdsspFitter, IntersectionReport, stage=CancellingStage, needs_outside=True
)
