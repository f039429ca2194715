"""`cbdssp`: keep the intersection instead of removing it (Sekihara et al. 2018, section 6)."""

from typing import Literal

from pydantic import Field

from rtmeg.config.stream import Auto, Count, OneRegion
from rtmeg.core.linear_map import LinearMap
from rtmeg.core.spatial import Fit, Fitter, spatial_method
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import FIRST_FIT_S, LEAST_SAMPLES
from rtmeg.methods.dssp.intersection import intersect
from rtmeg.methods.dssp.subspace_cache import Subspaces


class Cbdssp(OneRegion):
    """Keep what comes from outside a region that holds the unwanted sources."""

    method: Literal["cbdssp"]
    dimension: Count | Auto = "auto"
    """Size of the region's subspace."""
    threshold: float = Field(0.9, gt=0, le=1)
    """Smallest cosine of a component that is kept."""


class CbdsspReport(Report):
    dimension: int
    cosines: list[float] | None = None


class CbdsspFitter(Fitter):
    adaptive = True

    def __init__(self, settings: Cbdssp, context: Context) -> None:
        self.layout = context.source
        self._threshold = settings.threshold
        self._subspace = Subspaces(context, settings.region, settings.dimension)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        space, whitener = self._subspace(upstream), upstream.whitener
        if upstream.count < max(LEAST_SAMPLES, FIRST_FIT_S * self.layout.sfreq):
            operator = LinearMap.removing(space.inside, space.inside, whitener, True)
            report = CbdsspReport(dimension=space.size)
            return Fit(operator, space.outside.shape[1], report, warming_up=True)
        shared = intersect(
            upstream.cov, space.inside, space.outside, threshold=self._threshold, form="outside"
        )
        reads, writes = whitener.filters(shared.filters), whitener.patterns(shared.patterns).T
        report = CbdsspReport(dimension=space.size, cosines=shared.cosines.tolist())
        if not len(writes):
            report = report.warning("No component reaches the threshold, so the output is flat.")
        return Fit(LinearMap(reads, writes, adaptive=True), len(writes), report)


METHOD = spatial_method(Cbdssp, CbdsspFitter, CbdsspReport, needs_outside=True, keeps_outside=False)
