"""What the beamformers share."""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.config.stream import Auto
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.methods.beamformers import constraints, robust
from rtmeg.methods.beamformers.estimate import Estimate, EstimateFitter, Evidence

SAMPLES_PER_RANK = 3
"""With fewer, the sample covariance's errors cost the source more than half its amplitude."""


class Beamformer(Estimate):
    """Keys of the beamformers."""

    loading: Annotated[float, Field(ge=0, le=1000)] | Auto = "auto"
    """Added to the covariance's diagonal, as a share of its mean eigenvalue. `auto` regularises by
    the source's power, the region's size and the amount of data instead."""


Solver = Callable[[Sequence[Array], list[Array]], list[Array]]
"""Given some regions' Gram factors and groups of columns: `C⁻¹` times each group."""


class BeamformerFitter(EstimateFitter):
    def __init__(
        self, settings: Beamformer, context: Context, modes: int = constraints.CANDIDATES
    ) -> None:
        super().__init__(settings, context, modes=modes)
        self._loading = settings.loading

    def _solver(self, upstream: Upstream, evidence: Evidence) -> Solver:
        loading, cov = self._loading, evidence.cov
        if loading == "auto":
            auto = robust.Regulariser(cov, upstream.rank)
            return lambda factors, groups: _split(
                auto.solve(factors, evidence.directions, np.hstack(groups)), groups
            )
        loaded = constraints.loaded(cov, loading, upstream.rank)
        return lambda _, groups: _split(np.linalg.solve(loaded, np.hstack(groups)), groups)

    def _report(self, upstream: Upstream, weights: Array, orientations: list[Array]) -> Report:
        report = super()._report(upstream, weights, orientations)
        if self._loading == "auto" or upstream.window.length >= SAMPLES_PER_RANK * upstream.rank:
            return report
        return report.warning(
            f"{upstream.window.length} samples are few for data of rank {upstream.rank}, so "
            "the beamformer cancels part of its own source. Fit on more, or remove loading."
        )

    def _weights(
        self,
        upstream: Upstream,
        rows: Sequence[Array],
        means: list[Array],
        evidence: Evidence,
    ) -> tuple[Array, list[Array]]:
        """Each published region's filter, of unit gain along its orientation."""
        weights, orientations = [], []
        for index in range(self._count):
            filters = constraints.moment_filters(rows[index], means[index])
            orientations.append(axis := self._orient(upstream, index, filters, evidence))
            weight = axis @ filters
            weights.append(weight / (weight @ means[index] @ axis))
        return np.array(weights), orientations


def _split(columns: Array, like: list[Array]) -> list[Array]:
    return list(np.hsplit(columns, np.cumsum([group.shape[1] for group in like])[:-1]))
