"""`lcmv`: the linearly constrained minimum-variance beamformer."""

from typing import Literal

from rtmeg.core.linalg import orthonormal
from rtmeg.core.spatial import Fit, spatial_method
from rtmeg.core.upstream import Upstream
from rtmeg.methods.beamformers import constraints, regional
from rtmeg.methods.beamformers.beamformer import Beamformer, BeamformerFitter
from rtmeg.methods.beamformers.estimate import EstimateReport, Evidence


class Lcmv(Beamformer):
    """A minimum-variance beamformer for each region by itself, in A·m."""

    method: Literal["lcmv"]


class LcmvFitter(BeamformerFitter):
    """Van Veen et al. 1997, for each region's mean lead field."""

    def _estimate(self, upstream: Upstream, evidence: Evidence) -> Fit:
        solve, (means, factors) = self._solver(upstream, evidence), self._leads(upstream)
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
        solved = [solve([factor], [own])[0] for factor, own in zip(factors, fields, strict=True)]
        rows = [constraints.constrained(*pair) for pair in zip(fields, solved, strict=True)]
        return self._result(upstream, evidence, *self._weights(upstream, rows, means, evidence))


METHOD = spatial_method(Lcmv, LcmvFitter, EstimateReport)
