"""`genexsss`: exSSS about any centre (Özkurt 2009)."""

from typing import Literal

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.base import Point
from rtmeg.core.spatial import spatial_method
from rtmeg.core.stage import Context, Report
from rtmeg.errors import RtmegError
from rtmeg.geometry import multipoles
from rtmeg.geometry.head import HeadModel
from rtmeg.memo import Memo
from rtmeg.methods.sss import reweighting
from rtmeg.methods.sss.weighted import Weighted, WeightedFitter, WeightedReport

REGION_ILL_CONDITIONED = 1e4
"""From here on, the second expansion turns calibration errors into fields of the signal's size."""


class Genexsss(Weighted):
    """Favour the sources in any sphere. Includes the SSS step."""

    method: Literal["genexsss"]
    center_mm: Point
    """Centre of the sphere, in the head frame."""


class GenexsssReport(WeightedReport):
    region_condition: float
    """Condition number of the basis about `center_mm`."""


class GenexsssFitter(WeightedFitter):
    """Expands the internal field again about the centre, and weights that expansion."""

    def __init__(self, settings: Genexsss, context: Context) -> None:
        super().__init__(settings, context)
        self._centre = np.array(settings.center_mm) / 1e3
        self._expansion = Memo(self._expand)

    def _shift(self, head: HeadModel) -> float:
        if (shift := float(np.linalg.norm(self._centre - head.origin))) >= head.sensor_radius:
            raise RtmegError("lies outside the sensors. Give mm in the head frame.", "center_mm")
        return shift

    def _expand(self, head: HeadModel) -> tuple[Array, Array, float]:
        """The weighted basis about the centre, the plain one's inverse, and its condition."""
        noise = head.sensors.noise[:, None]
        basis = multipoles.internal_basis(head.sensors, self._centre, self._settings.int_order)
        weighted, inverse, condition = reweighting.reweigh(basis / noise, self._weights(head))
        return weighted * noise, inverse / noise.T, condition

    def _weighted(self, head: HeadModel, basis: Array, weights: Array) -> Array:
        weighted, inverse, _ = self._expansion(head)
        return np.asarray(weighted @ (inverse @ basis))

    def _report(self, head: HeadModel, plain: Report, weights: Array) -> Report:
        figures, condition = (
            super()._report(head, plain, weights).figures(),
            self._expansion(head)[2],
        )
        report = GenexsssReport(**figures, region_condition=condition)
        if condition < REGION_ILL_CONDITIONED:
            return report
        return report.warning(
            f"The basis about center_mm is ill conditioned ({condition:.0f}), so the "
            "filter may fail. Move the centre towards the head's origin."
        )


METHOD = spatial_method(Genexsss, GenexsssFitter, GenexsssReport, keeps_outside=False)
