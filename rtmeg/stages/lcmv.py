"""`lcmv`: the linearly constrained minimum-variance beamformer."""

from typing import Literal

from rtmeg.flow.upstream import Upstream
from rtmeg.methods import nulling, regional
from rtmeg.methods.linalg import orthonormal
from rtmeg.stages.common.base import Context
from rtmeg.stages.common.beamformer import Beamformer, BeamformerFitter, solve_groups
from rtmeg.stages.common.estimate import EstimateReport, Orientations
from rtmeg.stages.common.spatial import Fit, spatial_method


class Lcmv(Beamformer):
    """A minimum-variance beamformer for each region by itself, in A·m."""

    method: Literal["lcmv"]


class LcmvFitter(BeamformerFitter):
    """Van Veen et al. 1997, for each region's mean lead field."""

    def __init__(self, settings: Lcmv, context: Context) -> None:
        super().__init__(settings, context)
        self._loading = settings.loading

    def fit(self, upstream: Upstream, state: Orientations) -> Fit:
        cov, means = self._covariance(upstream), self._leads(upstream)[0]
        fields = [
            orthonormal(
                mean
                @ (
                    regional.visible_orientations(mean)
                    if a.orientation is None
                    else a.orientation[:, None]
                )
            )
            for a, mean in zip(self._rois(upstream), means, strict=True)
        ]
        solved = solve_groups(nulling.loaded(cov, self._loading, upstream.rank), fields)
        rows = [nulling.constrained(*pair) for pair in zip(fields, solved, strict=True)]
        return self._result(upstream, *self._weights(upstream, rows, means, cov, state))


METHOD = spatial_method(Lcmv, LcmvFitter, EstimateReport)
