"""The peak of a map over the source space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.localize.mapping import SourceMap
from rtmeg.config.sections import Region
from rtmeg.core.linear_map import through
from rtmeg.core.processing_history import ProcessingHistory
from rtmeg.errors import RtmegError
from rtmeg.geometry.head import Dipoles
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.multipoles import external_basis
from rtmeg.geometry.noise import Whitener

REFINING_MM = (10, 4)
"""The peak is sought again in spheres of these radii, which ends on a grid of about 1 mm."""
Scan = Callable[[Array], SourceMap]


@dataclass(frozen=True, eq=False)
class Peak:
    point: Array
    """In metres in the head frame."""
    orientation: Array
    value: float
    field: Array
    """Whitened, per A·m."""


@dataclass(frozen=True, eq=False)
class Answer:
    peak: Peak
    points: Array
    values: Array
    """The map at those points."""
    quantity: str
    evidence: str
    """How clear the peak is, as a sentence."""


class SourceSpace:
    """Lead fields as the localiser's whitened samples hold them."""

    def __init__(
        self, geometry: Geometry, whitener: Whitener, history: ProcessingHistory | None = None
    ) -> None:
        self._geometry, self._whitener = geometry, whitener
        self._chain = (history or ProcessingHistory.of(geometry.sensors)).chain
        self.points, self.lead = self._seen(geometry.head.source_space)

    def _seen(self, sources: Dipoles) -> tuple[Array, Array]:
        return sources.points, self._whitener.fields(through(self._chain, sources.lead))

    def distant(self, order: int) -> Array:
        """The fields (channels, terms) of distant sources, each of unit norm."""
        plain = external_basis(self._geometry.sensors, order)
        fields = self._whitener.fields(through(self._chain, plain))
        return np.asarray(fields / np.linalg.norm(fields, axis=0))

    def peak(self, scan: Scan, side: str | None = None) -> tuple[Peak, Array]:
        """The highest place on that side of the head, and the whole map."""
        whole = scan(self.lead)
        peak = self._highest(self.points, self.lead, whole, side)
        for radius in REFINING_MM:
            around = Region(center_mm=(1e3 * peak.point).round(1).tolist(), radius_mm=radius)
            points, lead = self._seen(self._geometry.region("peak", around))
            peak = max(peak, self._highest(points, lead, scan(lead), side), key=lambda p: p.value)
        return peak, whole.values

    def _highest(self, points: Array, lead: Array, found: SourceMap, side: str | None) -> Peak:
        allowed = points[:, 0] * {"left": -1, "right": 1, None: 0}[side] >= 0
        if not allowed.any():
            raise RtmegError(f"the source space has no point on the {side}. Leave out --side.")
        best = int(np.argmax(np.where(allowed, found.values, -np.inf)))
        axis = found.orientations[best]
        axis = axis * np.sign(axis[np.argmax(abs(axis))])
        return Peak(points[best], axis, float(found.values[best]), lead[:, best] @ axis)
