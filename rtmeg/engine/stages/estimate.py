"""`nulling`, `lcmv` and `minimum_norm`: one signed channel for each region."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.streams import Estimate, Lcmv, MinimumNorm, Nulling
from rtmeg.engine.block import Layout
from rtmeg.engine.operator import Operator, Upstream
from rtmeg.engine.stages.base import Context
from rtmeg.engine.stages.spatial import Fit, Fitter
from rtmeg.errors import RtmegError
from rtmeg.methods import beamspace, minimum_norm, nulling, regional
from rtmeg.methods.linalg import decibels, orthonormal

Orientations = Sequence[Array] | None
INSEPARABLE = 1e4
"""Condition number of the constraints from which regions cannot be told apart."""


class Area:
    """One region's lead field, reduced to what the estimates need."""

    def __init__(self, name: str, context: Context, modes: int) -> None:
        lead = context.region(name).lead
        noise = context.geometry.sensors.noise[:, None]
        leading = nulling.modes(lead / noise[..., None], 2 * modes)
        self.name = name
        self.columns = np.hstack([lead.mean(1), noise * leading.vectors * leading.values])
        """The mean lead field, then a factor of the sources' mean Gram matrix."""
        self.orientation: Array | None = None
        strength = np.linalg.norm(lead.mean(1) / noise, 2)
        if strength < 0.02 * leading.values[0]:
            message = (
                "a uniform current here gives no field, as at the centre of a sphere. Move it."
            )
            raise RtmegError(message, f"regions.{name}")
        if given := context.config.regions[name].orientation:
            self.orientation = np.array(given) / np.linalg.norm(given)
            if np.linalg.norm(lead.mean(1) / noise @ self.orientation) < 0.1 * strength:
                message = "is nearly radial, and MEG cannot see such a current. Turn or remove it."
                raise RtmegError(message, f"regions.{name}.orientation")


class EstimateFitter(Fitter):
    """What the estimates share: regions, orientations and the report."""

    adaptive = True
    uses_lead = True

    def __init__(
        self,
        settings: Estimate,
        context: Context,
        unit: str = "A*m",
        modes: int = nulling.CANDIDATES,
    ) -> None:
        self._count = count = len(settings.regions)
        source = context.source
        self.layout = Layout(
            "source",
            settings.regions,
            ("misc",) * count,
            (unit,) * count,
            source.sfreq,
            source.delay_s,
        )
        names = [name for names in settings.region_keys().values() for name in names]
        self._areas = [Area(name, context, modes) for name in names]

    def _leads(self, upstream: Upstream) -> tuple[list[Array], list[Array]]:
        """Each region's mean lead field and Gram factor, as the data here hold them."""
        seen = [upstream.lead(area.columns) for area in self._areas]
        return [columns[:, :3] for columns in seen], [columns[:, 3:] for columns in seen]

    def _ready(self, upstream: Upstream) -> bool:
        return upstream.count >= min(upstream.rank, upstream.window.length // 2)

    def _orient(self, index: int, filters: Array, cov: Array, previous: Orientations) -> Array:
        given = self._areas[index].orientation
        if given is not None:
            return given
        return regional.strongest_orientation(filters, cov, previous[index] if previous else None)

    def _result(
        self, upstream: Upstream, weights: Array, orientations: list[Array], **report: Any
    ) -> Fit:
        means, factors = self._leads(upstream)
        talk = regional.crosstalk(weights, factors)
        names = [area.name for area in self._areas]
        report["regions"] = {}
        for index, (weight, axis) in enumerate(zip(weights, orientations, strict=True)):
            field = means[index] @ axis
            # Against the matched filter, which has the least noise of all with the same gain.
            excess = decibels((weight @ weight) * (field @ field), (weight @ field) ** 2)
            report["regions"][names[index]] = {
                "orientation": axis.tolist(),
                "noise_gain_db": excess,
                "crosstalk_db": {
                    n: decibels(x, 1) for n, x in zip(names, talk[index], strict=True)
                },
            }
            if excess > 30:
                report.setdefault("warnings", []).append(
                    f"Region '{names[index]}' has {excess:.0f} dB more noise than it would alone. "
                    "Move the regions apart, or lower components."
                )
        operator = Operator(upstream.whitener.filters(weights.T), adaptive=True)
        ready = self._ready(upstream)
        return Fit(operator, len(weights), report, not ready, orientations if ready else None)

    def _covariance(self, upstream: Upstream) -> Array:
        return upstream.cov if self._ready(upstream) else np.eye(len(upstream.whitener))


class BeamformerFitter(EstimateFitter):
    def _result(
        self, upstream: Upstream, weights: Array, orientations: list[Array], **report: Any
    ) -> Fit:
        if upstream.window.length < 3 * upstream.rank:
            report["warnings"] = [
                f"{upstream.window.length} samples are few for data of rank {upstream.rank}, so "
                "the beamformer cancels part of its own source. Fit on more, or raise loading."
            ]
        return super()._result(upstream, weights, orientations, **report)

    def _weights(
        self, rows: Sequence[Array], means: list[Array], cov: Array, previous: Orientations
    ) -> tuple[Array, list[Array]]:
        """Each published region's filter, of unit gain along its orientation."""
        weights, orientations = [], []
        for index in range(self._count):
            filters = nulling.moment_filters(rows[index], means[index])
            orientations.append(axis := self._orient(index, filters, cov, previous))
            weight = axis @ filters
            weights.append(weight / (weight @ means[index] @ axis))
        return np.array(weights), orientations


class LcmvFitter(BeamformerFitter):
    """Van Veen et al. 1997, for each region's mean lead field."""

    def __init__(self, settings: Lcmv, context: Context) -> None:
        super().__init__(settings, context)
        self._loading = settings.loading

    def fit(self, upstream: Upstream, state: Orientations) -> Fit:
        cov, means = self._covariance(upstream), self._leads(upstream)[0]
        fields = [
            orthonormal(
                mean @ (regional.audible(mean) if a.orientation is None else a.orientation[:, None])
            )
            for a, mean in zip(self._areas, means, strict=True)
        ]
        solved = _solve(nulling.loaded(cov, self._loading, upstream.rank), fields)
        rows = [nulling.constrained(*pair) for pair in zip(fields, solved, strict=True)]
        return self._result(upstream, *self._weights(rows, means, cov, state))


class NullingFitter(BeamformerFitter):
    """The nulling beamformer, by truncation or with subspace suppression."""

    def __init__(self, settings: Nulling, context: Context) -> None:
        self._candidates = max(nulling.CANDIDATES, settings.components)
        super().__init__(settings, context, modes=self._candidates)
        self._settings = settings

    def fit(self, upstream: Upstream, state: Orientations) -> Fit:
        settings, cov = self._settings, self._covariance(upstream)
        if (needed := settings.components * len(self._areas)) > upstream.rank:
            raise RtmegError(
                f"{len(self._areas)} regions with {settings.components} components each are "
                f"{needed} constraints, but the data have rank {upstream.rank}. Use fewer regions "
                "or components, or read from a stream of higher rank.",
                "components",
            )
        means, factors = self._leads(upstream)
        count = settings.components if settings.alpha == 0 else self._candidates
        modes = [nulling.modes(factor[:, None], count) for factor in factors]
        shares = nulling.overlap(modes)
        solved = _solve(
            nulling.loaded(cov, settings.loading, upstream.rank), [m.vectors for m in modes]
        )
        choices: dict[tuple[tuple[int, ...], ...], float] = {}
        for alpha in nulling.ALPHAS if isinstance(settings.alpha, str) else [settings.alpha]:
            pairs = zip(modes, shares, strict=True)
            choice = tuple(nulling.select(m, c, alpha, settings.components) for m, c in pairs)
            choices.setdefault(choice, alpha)
        trials = []
        for choice, alpha in choices.items():
            fields = np.hstack([m.vectors[:, c] for m, c in zip(modes, choice, strict=True)])
            if (condition := float(np.linalg.cond(fields))) > INSEPARABLE:
                continue
            columns = np.hstack([s[:, c] for s, c in zip(solved, choice, strict=True)])
            rows = np.split(nulling.constrained(fields, columns), np.cumsum(list(map(len, choice))))
            weights, orientations = self._weights(rows, means, cov, state)
            talk = regional.crosstalk(weights, factors)
            trials.append((self._cost(talk), alpha, condition, weights, orientations))
        if not trials:
            message = "their fields are too alike to tell apart. Move them apart, or lower"
            raise RtmegError(f"{message} components.", "regions")
        _, alpha, condition, weights, orientations = min(trials, key=lambda trial: trial[0])
        return self._result(upstream, weights, orientations, alpha=alpha, condition=condition)

    def _cost(self, talk: Array) -> float:
        others = talk * (1 - np.eye(*talk.shape))
        if self._settings.alpha == "crosstalk":
            return float(others.max())
        return float(np.mean(np.log(others.sum(1) + 1e-300)))


def _solve(cov: Array, groups: list[Array]) -> list[Array]:
    """`C⁻¹` times each group of columns."""
    stops = np.cumsum([group.shape[1] for group in groups])[:-1]
    return list(np.hsplit(np.linalg.solve(cov, np.hstack(groups)), stops))


class MinimumNormFitter(EstimateFitter):
    """The estimate over the whole source space, read at each region."""

    def __init__(self, settings: MinimumNorm, context: Context) -> None:
        super().__init__(settings, context, "A*m" if settings.normalization == "none" else "")
        self._settings = settings
        noise = context.geometry.sensors.noise
        self._factor = beamspace.factor(context.geometry.head.source_space.lead, noise)

    def fit(self, upstream: Upstream, state: Orientations) -> Fit:
        lead, noise = upstream.lead(self._factor), upstream.lead(upstream.whitener.colour)
        noise, lambda2 = noise @ noise.T, self._settings.snr**-2
        kernel, variance = minimum_norm.kernel(lead @ lead.T, noise, lambda2, upstream.rank)
        cov, weights, orientations = self._covariance(upstream), [], []
        for index, mean in enumerate(self._leads(upstream)[0]):
            filters = mean.T @ kernel
            orientations.append(axis := self._orient(index, filters, cov, state))
            weight = axis @ filters
            if self._settings.normalization == "dspm":
                weight /= minimum_norm.dspm_scale(weight, noise)
            elif self._settings.normalization == "sloreta":
                weight /= minimum_norm.sloreta_scale(weight, mean @ axis, variance, lambda2)
            weights.append(weight)
        return self._result(upstream, np.array(weights), orientations)
