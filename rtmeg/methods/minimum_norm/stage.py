"""`minimum_norm`: the minimum-norm estimate, dSPM and sLORETA."""

from typing import Literal

import numpy as np
from pydantic import Field

from rtmeg.core.spatial import Fit, spatial_method
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.memo import Memo
from rtmeg.methods.beamformers.estimate import Estimate, EstimateFitter, EstimateReport, Evidence
from rtmeg.methods.beamspace import gram
from rtmeg.methods.minimum_norm import inverse_operator


class MinimumNorm(Estimate):
    """The minimum-norm estimate, averaged over each region."""

    method: Literal["minimum_norm"]
    normalization: Literal["none", "dspm", "sloreta"] = "none"
    """`none` gives A·m; the others have no unit."""
    snr: float = Field(3, ge=0.01, le=1000)
    """Assumed amplitude signal-to-noise ratio; λ² is 1 / snr²."""


class MinimumNormFitter(EstimateFitter):
    """The estimate over the whole source space, read at each region."""

    def __init__(self, settings: MinimumNorm, context: Context) -> None:
        super().__init__(settings, context, "A*m" if settings.normalization == "none" else "")
        self._settings = settings
        self._factor = Memo(lambda head: gram.factor(head.source_space.lead, head.sensors.noise))

    def _estimate(self, upstream: Upstream, evidence: Evidence) -> Fit:
        lead = upstream.lead(self._factor(upstream.geometry.head))
        noise = upstream.lead(upstream.whitener.colour)
        noise, lambda2 = noise @ noise.T, self._settings.snr**-2
        kernel, variance = inverse_operator.kernel(lead @ lead.T, noise, lambda2, upstream.rank)
        weights, orientations = [], []
        for index, mean in enumerate(self._leads(upstream)[0]):
            filters = mean.T @ kernel
            orientations.append(axis := self._orient(upstream, index, filters, evidence))
            weight = axis @ filters
            if self._settings.normalization == "dspm":
                weight /= inverse_operator.dspm_scale(weight, noise)
            elif self._settings.normalization == "sloreta":
                weight /= inverse_operator.sloreta_scale(weight, mean @ axis, variance, lambda2)
            weights.append(weight)
        return self._result(upstream, evidence, np.array(weights), orientations)


METHOD = spatial_method(MinimumNorm, MinimumNormFitter, EstimateReport)
