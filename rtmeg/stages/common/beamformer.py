"""What the beamformers share."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.flow.upstream import Upstream
from rtmeg.methods import nulling
from rtmeg.stages.common.base import Report
from rtmeg.stages.common.estimate import Estimate, EstimateFitter, Orientations

SAMPLES_PER_RANK = 3
"""With fewer, the sample covariance's errors cost the source more than half its amplitude."""


class Beamformer(Estimate):
    """Keys of the beamformers."""

    loading: float = Field(0.05, ge=0, le=1000)
    """Added to the covariance's diagonal, as a share of its mean eigenvalue."""


class BeamformerFitter(EstimateFitter):
    def _report(self, upstream: Upstream, weights: Array, orientations: list[Array]) -> Report:
        report = super()._report(upstream, weights, orientations)
        if upstream.window.length >= SAMPLES_PER_RANK * upstream.rank:
            return report
        return report.warning(
            f"{upstream.window.length} samples are few for data of rank {upstream.rank}, so "
            "the beamformer cancels part of its own source. Fit on more, or raise loading."
        )

    def _weights(
        self,
        upstream: Upstream,
        rows: Sequence[Array],
        means: list[Array],
        cov: Array,
        previous: Orientations,
    ) -> tuple[Array, list[Array]]:
        """Each published region's filter, of unit gain along its orientation."""
        weights, orientations = [], []
        for index in range(self._count):
            filters = nulling.moment_filters(rows[index], means[index])
            orientations.append(axis := self._orient(upstream, index, filters, cov, previous))
            weight = axis @ filters
            weights.append(weight / (weight @ means[index] @ axis))
        return np.array(weights), orientations


def solve_groups(cov: Array, groups: list[Array]) -> list[Array]:
    """`C⁻¹` times each group of columns."""
    stops = np.cumsum([group.shape[1] for group in groups])[:-1]
    return list(np.hsplit(np.linalg.solve(cov, np.hstack(groups)), stops))
