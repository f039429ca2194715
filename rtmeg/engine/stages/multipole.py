"""`sss`, `tsss`, `exsss` and `genexsss`: stages built on the multipole expansion."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.streams import Exsss, Genexsss, Multipole, Tsss
from rtmeg.engine.operator import Operator, Upstream
from rtmeg.engine.stages.base import Context
from rtmeg.engine.stages.spatial import Fit, Fitter
from rtmeg.engine.window import LEAST_SAMPLES
from rtmeg.errors import RtmegError
from rtmeg.geometry import multipoles
from rtmeg.methods import dssp, exsss
from rtmeg.methods.linalg import decibels, orthonormal

REGION_ILL_CONDITIONED = 1e4


class SssFitter(Fitter):
    """Keeps the internal part of the field."""

    rebuilds_bads = True

    def __init__(self, settings: Multipole, context: Context) -> None:
        self.layout = context.source
        self._head = head = context.geometry.head
        self._separation = lru_cache(2)(
            lambda bads: multipoles.separate(head.sensors, head.origin, bads, settings)
        )

    def fit(self, upstream: Upstream, state: None) -> Fit:
        sss = self._separation(upstream.whitener.bads)
        report: dict[str, Any] = {"condition": sss.condition, "warnings": []}
        if sss.condition >= multipoles.ILL_CONDITIONED:
            report["warnings"].append(
                f"The SSS basis is ill conditioned ({sss.condition:.0f}) and amplifies noise. "
                "Check head.origin_mm, or lower int_order."
            )
        return Fit(Operator(sss.moments.T, sss.basis.T), min(sss.rank, upstream.rank), report)


class TsssFitter(SssFitter):
    """SSS, less the time courses that the internal part shares with the residual.

    Taulu and Simola 2006, in the covariance form of `rtmeg.methods.dssp`.
    """

    adaptive = True

    def __init__(self, settings: Tsss, context: Context) -> None:
        super().__init__(settings, context)
        self._settings = settings

    def fit(self, upstream: Upstream, state: None) -> Fit:
        fit, whitener = super().fit(upstream, state), upstream.whitener
        sss = self._separation(whitener.bads)
        # With fewer samples, two subspaces this large intersect by chance.
        if upstream.count < min(3 * len(whitener), upstream.window.length * 0.9):
            return replace(fit, operator=replace(fit.operator, adaptive=True), warming_up=True)
        colour = whitener.colour
        internal = whitener.fields(sss.basis) @ (sss.moments @ colour)
        inside = orthonormal(internal.T, 1e-7)
        outside = orthonormal(colour.T @ sss.residual)
        shared = dssp.intersect(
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
        report = fit.report | {
            "rank_removed": shared.filters.shape[1],
            "cosines": shared.cosines[: dssp.MOST_COMPONENTS].tolist(),
            "power_removed_db": decibels(before, max(after, 1e-15 * before)),
        }
        return Fit(Operator(sss.moments.T - removal, sss.basis.T, adaptive=True), fit.rank, report)


class ExsssFitter(SssFitter):
    """SSS with weights by degree, about the head's origin or any other centre."""

    def __init__(self, settings: Exsss | Genexsss, context: Context) -> None:
        super().__init__(settings, context)
        self.adaptive = settings.data_components is not None
        self._components = settings.data_components
        head = self._head
        centre = np.array(settings.center_mm) / 1e3 if isinstance(settings, Genexsss) else None
        shift = 0.0 if centre is None else float(np.linalg.norm(centre - head.origin))
        if shift >= head.sensor_radius:
            raise RtmegError("lies outside the sensors. Give mm in the head frame.", "center_mm")
        outer_mm = (settings.outer_radius_mm or head.sensor_radius * 1e3) + shift * 1e3
        if settings.radius_mm >= outer_mm:
            raise RtmegError(f"must be less than the outer radius, {outer_mm:.0f} mm.", "radius_mm")
        shape = (settings.int_order, settings.radius_mm / outer_mm, settings.part == "deep")
        if settings.weights == "sharp":
            self._weights = exsss.sharp_weights(*shape, settings.keep_share)
        else:
            self._weights = exsss.eigenvalue_weights(*shape)
        if settings.normalize:
            self._weights /= self._weights.max()
        if self._weights.max() > 1e30:
            raise RtmegError("gives weights too large to publish. Set normalize.", "radius_mm")
        gains = self._weights[np.arange(1, settings.int_order + 1) ** 2 - 1]
        self._report: dict[str, Any] = {"degree_gains": gains.tolist()}
        self._warnings = []
        if self._weights.max() > 1e3:
            self._warnings.append(
                f"The weights reach {self._weights.max():.2g}, so the output is far larger than "
                "the field. Set normalize = true, or raise radius_mm."
            )
        self._moved: tuple[Array, Array] | None = None
        if centre is not None:
            noise = head.sensors.noise[:, None]
            basis = multipoles.internal_basis(head.sensors, centre, settings.int_order)
            weighted, inverse, condition = exsss.reweigh(basis / noise, self._weights)
            self._moved = weighted * noise, inverse / noise.T
            self._report["region_condition"] = condition
            if condition >= REGION_ILL_CONDITIONED:
                self._warnings.append(
                    f"The basis about center_mm is ill conditioned ({condition:.0f}), so the "
                    "filter may fail. Move the centre towards the head's origin."
                )

    def fit(self, upstream: Upstream, state: None) -> Fit:
        fit = super().fit(upstream, state)
        sss = self._separation(upstream.whitener.bads)
        if self._moved:
            fields = self._moved[0] @ (self._moved[1] @ sss.basis)
        else:
            fields = sss.basis * self._weights
        rank = min(fit.rank, int(np.count_nonzero(self._weights)))
        ready = upstream.count >= LEAST_SAMPLES
        if self._components and ready:
            noise = self._head.sensors.noise[:, None]
            internal = sss.basis / noise @ (sss.moments @ upstream.whitener.colour)
            kept = exsss.data_subspace(internal @ upstream.cov @ internal.T, self._components)
            fields = noise * kept @ (kept.T @ (fields / noise))
            rank = min(rank, self._components)
        report = fit.report | self._report | {"warnings": fit.report["warnings"] + self._warnings}
        operator = Operator(sss.moments.T, fields.T, adaptive=self.adaptive)
        return Fit(operator, rank, report, warming_up=self.adaptive and not ready)
