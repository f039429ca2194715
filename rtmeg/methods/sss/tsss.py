"""`tsss`: signal space separation with its temporal extension."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from mne.io.constants import FIFF
from pydantic import Field

from rtmeg.config.stream import Auto, Multipole
from rtmeg.core.linalg import decibels, orthonormal
from rtmeg.core.spatial import Fit, spatial_method
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.methods.dssp.intersection import MOST_COMPONENTS, intersect
from rtmeg.methods.sss.multipole import MultipoleFitter, MultipoleReport
from rtmeg.methods.sss.record import SssRecord


class Tsss(Multipole):
    """Signal space separation with its temporal extension, made causal."""

    method: Literal["tsss"]
    regularize: bool | Auto = "auto"
    """Drop internal terms that hold mostly noise. Here `auto` always does, like MNE, as
    interference near the sensors otherwise stays in them."""
    threshold: float = Field(0.98, gt=0, le=1)
    """Correlation limit."""
    form: Literal["outside", "inside"] = "outside"
    """Read the interference's time courses from the residual or from the internal part."""


class TsssReport(MultipoleReport):
    rank_removed: int
    cosines: list[float]
    power_removed_db: float


class TsssFitter(MultipoleFitter):
    """SSS, less the time courses that the internal part shares with the residual.

    Taulu and Simola 2006, in the covariance form of `rtmeg.methods.dssp.intersection`.
    """

    adaptive = True

    def __init__(self, settings: Tsss, context: Context) -> None:
        super().__init__(
            settings.model_copy(update={"regularize": bool(settings.regularize)}), context
        )
        self._settings = settings

    def fit(self, upstream: Upstream, state: None) -> Fit:
        fit, whitener = super().fit(upstream, state), upstream.whitener
        sss = self._separation(upstream)
        # With fewer samples, two subspaces this large intersect by chance.
        if upstream.count < min(3 * len(whitener), upstream.window.length * 0.9):
            return replace(fit, warming_up=True)
        colour = whitener.colour
        internal = whitener.fields(sss.basis) @ (sss.moments @ colour)
        inside = orthonormal(internal.T, 1e-7)
        outside = orthonormal(colour.T @ sss.residual)
        shared = intersect(
            upstream.cov,
            inside,
            outside,
            inside.shape[1],
            outside.shape[1],
            self._settings.threshold,
            self._settings.form,
        )
        removal = whitener.filters(shared.filters) @ (sss.moments @ colour @ shared.patterns).T
        before = float(np.sum(internal @ upstream.cov * internal))
        after = before - float(np.sum((internal @ shared.patterns) ** 2))
        report = TsssReport(
            **fit.report.figures(),
            rank_removed=shared.filters.shape[1],
            cosines=shared.cosines[:MOST_COMPONENTS].tolist(),
            power_removed_db=decibels(before, max(after, 1e-15 * before)),
        )
        operator = self._operator(upstream, sss.moments.T - removal, sss.basis.T)
        return replace(fit, operator=operator, report=report)

    def _record(self, upstream: Upstream, **parts: Mapping[str, Any]) -> SssRecord:
        temporal = {
            "job": FIFF.FIFFV_SSS_JOB_ST,
            "subspcorr": self._settings.threshold,
            "buflen": upstream.window.length / upstream.window.sfreq,
        }
        return super()._record(upstream, max_st=temporal, **parts)


METHOD = spatial_method(Tsss, TsssFitter, TsssReport, needs_outside=True, keeps_outside=False)
