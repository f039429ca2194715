"""What `exsss` and `genexsss` share: SSS with weights by degree (Özkurt 2009)."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.config.base import Length
from rtmeg.config.stream import Count, Multipole
from rtmeg.core.spatial import Fit
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import LEAST_SAMPLES
from rtmeg.errors import RtmegError
from rtmeg.geometry.head import HeadModel
from rtmeg.methods.sss import reweighting
from rtmeg.methods.sss.multipole import MultipoleFitter, MultipoleReport

LOUD_WEIGHT, LARGEST_WEIGHT = 1e3, 1e30
"""Beyond the first the output no longer looks like a field; beyond the second, float32 ends."""


class Weighted(Multipole):
    """Keys of the methods that weight the internal expansion by depth."""

    radius_mm: Length
    """Radius that separates the two parts."""
    part: Literal["deep", "superficial"] = "deep"
    """Keep what lies inside that radius, or outside it."""
    outer_radius_mm: Length | None = None
    """Radius that holds all sources; default: from the head's origin to the nearest sensor."""
    weights: Literal["eigenvalue", "sharp"] = "eigenvalue"
    """Weight each degree, or keep it or drop it whole."""
    keep_share: float = Field(0.99, gt=0, le=1)
    """With sharp weights: the share of the eigenvalues' sum that the kept degrees hold."""
    normalize: bool = False
    """Scale the weights so that the largest is 1."""
    data_components: Count | None = None
    """Also project onto this many leading components of the window's data."""


class WeightedReport(MultipoleReport):
    degree_gains: list[float]
    """The weight of each degree, from 1 upwards."""


class WeightedFitter(MultipoleFitter):
    """Weights the internal expansion about the head's origin."""

    def __init__(self, settings: Weighted, context: Context) -> None:
        super().__init__(settings, context)
        self.adaptive = settings.data_components is not None
        self._settings = settings

    def fit(self, upstream: Upstream, state: None) -> Fit:
        head, components = self._shown(upstream.geometry), self._settings.data_components
        weights = self._weights(head)
        plain, sss = super().fit(upstream, state), self._separation(upstream)
        fields = self._weighted(head, sss.basis, weights)
        rank = min(plain.rank, int(np.count_nonzero(weights)))
        ready = upstream.count >= LEAST_SAMPLES
        if components and ready:
            noise = head.sensors.noise[:, None]
            internal = sss.basis / noise @ (sss.moments @ upstream.whitener.colour)
            kept = reweighting.data_subspace(internal @ upstream.cov @ internal.T, components)
            fields = noise * kept @ (kept.T @ (fields / noise))
            rank = min(rank, components)
        operator = self._operator(upstream, sss.moments.T, fields.T)
        report = self._report(head, plain.report, weights)
        record = self._record(upstream)
        record = replace(record, kept=record.with_rank(rank, weights != 0))
        return Fit(operator, rank, report, self.adaptive and not ready, amendment=record)

    def _shift(self, head: HeadModel) -> float:
        """Metres from the head's origin to the centre of the weighted expansion."""
        return 0.0

    def _weights(self, head: HeadModel) -> Array:
        """One for each term of the expansion."""
        settings = self._settings
        outer_mm = (settings.outer_radius_mm or head.sensor_radius * 1e3) + self._shift(head) * 1e3
        if settings.radius_mm >= outer_mm:
            raise RtmegError(f"must be less than the outer radius, {outer_mm:.0f} mm.", "radius_mm")
        shape = (settings.int_order, settings.radius_mm / outer_mm, settings.part == "deep")
        if settings.weights == "sharp":
            weights = reweighting.sharp_weights(*shape, settings.keep_share)
        else:
            weights = reweighting.eigenvalue_weights(*shape)
        if settings.normalize:
            weights /= weights.max()
        if weights.max() > LARGEST_WEIGHT:
            raise RtmegError("gives weights too large to publish. Set normalize.", "radius_mm")
        return weights

    def _weighted(self, head: HeadModel, basis: Array, weights: Array) -> Array:
        """What becomes of each field of the internal `basis` (channels, terms)."""
        return np.asarray(basis * weights)

    def _report(self, head: HeadModel, plain: Report, weights: Array) -> Report:
        gains = weights[np.arange(1, self._settings.int_order + 1) ** 2 - 1]
        report = WeightedReport(**plain.figures(), degree_gains=gains.tolist())
        if weights.max() <= LOUD_WEIGHT:
            return report
        return report.warning(
            f"The weights reach {weights.max():.2g}, so the output is far larger than "
            "the field. Set normalize = true, or raise radius_mm."
        )
