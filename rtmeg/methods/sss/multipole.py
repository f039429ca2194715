"""What the methods built on the multipole expansion share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from rtmeg.arrays import Array
from rtmeg.config.stream import Multipole
from rtmeg.core.linalg import decibels
from rtmeg.core.linear_map import LinearMap, projected_out
from rtmeg.core.spatial import Fit, Fitter
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.geometry import multipoles
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.pose import read_pose
from rtmeg.memo import Memo
from rtmeg.methods.sss.record import SssRecord, corrections

FAR_M = 0.025
"""Beyond this, a destination puts sensors where the expansion has not been measured."""
NOISY_DB = 10.0
"""The default expansion gives 4 to 8 dB on MEGIN's helmet and CTF's largest, and 13 to 17 dB on
those of KIT and 4D and on CTF's older one."""


class MultipoleReport(Report):
    condition: float
    """Condition number of the basis, or of a beamformer's constraints."""


def cautions(
    sss: multipoles.Separation, settings: Multipole, noise: Array, apart: float
) -> list[str]:
    """For a head that is `apart` metres from the output's position."""
    found = []
    if sss.condition >= multipoles.ILL_CONDITIONED:
        found.append(
            f"The SSS basis is ill conditioned ({sss.condition:.0f}) and amplifies noise. "
            "Check head.origin_mm, or lower int_order."
        )
    elif (gain := decibels(sss.noise_gain(noise), 1)) > NOISY_DB:
        less = "Lower" if settings.regularize is True else "Set regularize = true, or lower"
        found.append(
            f"With these sensors, SSS amplifies their noise by {gain:.0f} dB. {less} int_order "
            "or ext_order."
        )
    if apart > FAR_M:
        fix = "Choose" if settings.regularize is True else "Set regularize = true, or choose"
        found.append(
            f"The head is {apart * 1e3:.0f} mm from the output's position, so noise is "
            f"amplified. {fix} a closer destination."
        )
    return found


class MultipoleFitter(Fitter):
    """Signal space separation (Taulu and Kajola 2005): keeps the internal part of the field.

    To compensate movement, the moments at the present head position are shown at a fixed one.
    """

    rebuilds_bads = True

    def __init__(self, settings: Multipole, context: Context) -> None:
        self.layout = context.source
        path = settings.destination
        pose = read_pose(path, "destination") if path else None
        self._compensating = settings.movement_compensation or pose is not None
        self._idle = settings.movement_compensation and not (path or context.head.tracking)
        self._separate = Memo(
            lambda head, bads: multipoles.separate(head.sensors, head.origin, bads, settings), 2
        )
        self._multipole = settings
        self._corrections = Memo(partial(corrections, settings))
        self._fixed = Memo(lambda head: head if pose is None else head.at(pose))
        self._basis = Memo(
            lambda head: multipoles.internal_basis(head.sensors, head.origin, settings.int_order)
        )

    def follows(self, old: Geometry, new: Geometry) -> bool:
        return self._measured(old) is not self._measured(new)

    def _measured(self, geometry: Geometry) -> HeadModel:
        """Without compensation only the origin matters, and that to some millimetres."""
        return geometry.head if self._compensating else geometry.extent.heads[0]

    def _shown(self, geometry: Geometry) -> HeadModel:
        """The head as the output has it."""
        return self._fixed(geometry.still.head) if self._compensating else self._measured(geometry)

    def _separation(self, upstream: Upstream) -> multipoles.Separation:
        sss = self._separate(self._measured(upstream.geometry), upstream.whitener.bads)
        noise = upstream.geometry.sensors.noise
        sss = sss.blind_to(projected_out(upstream.chain, len(noise)), noise)
        if not self._compensating:
            return sss
        return replace(sss, basis=self._basis(self._shown(upstream.geometry)))

    def _operator(self, upstream: Upstream, reads: Array, writes: Array) -> LinearMap:
        destination = self._shown(upstream.geometry).sensors if self._compensating else None
        return LinearMap(reads, writes, adaptive=self.adaptive, destination=destination)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        sss, geometry = self._separation(upstream), upstream.geometry
        apart = self._shown(geometry).shift(geometry.sensors.pose)
        warnings = cautions(sss, self._multipole, geometry.sensors.noise, apart)
        warnings += ["No movement is compensated, as head.tracking is off."] * self._idle
        report = MultipoleReport(condition=sss.condition, warnings=warnings)
        operator = self._operator(upstream, sss.moments.T, sss.basis.T)
        return Fit(operator, min(sss.rank, upstream.rank), report, amendment=self._record(upstream))

    def _record(self, upstream: Upstream, **parts: Mapping[str, Any]) -> SssRecord:
        geometry, whitener = upstream.geometry, upstream.whitener
        kept = self._separate(self._measured(geometry), whitener.bads).kept
        parts |= self._corrections(geometry.still.head)
        record = SssRecord(self._multipole, geometry.still.head, kept, len(whitener), parts)
        return replace(record, kept=record.with_rank(upstream.rank))
