"""What the methods built on the multipole expansion share."""

from functools import lru_cache

from rtmeg.flow.linear_map import LinearMap
from rtmeg.flow.upstream import Upstream
from rtmeg.geometry import multipoles
from rtmeg.settings.stream import Multipole
from rtmeg.stages.common.base import Context, Report
from rtmeg.stages.common.spatial import Fit, Fitter


class MultipoleReport(Report):
    condition: float
    """Condition number of the basis, or of a beamformer's constraints."""


class MultipoleFitter(Fitter):
    """Signal space separation (Taulu and Kajola 2005): keeps the internal part of the field."""

    rebuilds_bads = True

    def __init__(self, settings: Multipole, context: Context) -> None:
        self.layout = context.source
        self._separate = lru_cache(2)(
            lambda head, bads: multipoles.separate(head.sensors, head.origin, bads, settings)
        )

    def _separation(self, upstream: Upstream) -> multipoles.Separation:
        return self._separate(upstream.geometry.head, upstream.whitener.bads)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        sss = self._separation(upstream)
        report = MultipoleReport(condition=sss.condition, warnings=[])
        if sss.condition >= multipoles.ILL_CONDITIONED:
            report = report.warning(
                f"The SSS basis is ill conditioned ({sss.condition:.0f}) and amplifies noise. "
                "Check head.origin_mm, or lower int_order."
            )
        return Fit(LinearMap(sss.moments.T, sss.basis.T), min(sss.rank, upstream.rank), report)
