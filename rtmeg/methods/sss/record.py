"""The header after SSS, as MaxFilter and MNE leave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.config.stream import Multipole
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.projectors import projector_fields
from rtmeg.geometry.records import Changes, recorded


@dataclass(frozen=True, eq=False)
class SssRecord:
    """An `Amendment`."""

    settings: Multipole
    head: HeadModel
    kept: Array
    """The indices of the terms in the output, in MNE's order."""
    good: int
    """The count of channels that were read."""
    parts: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The records of the temporal extension and of the vendor's corrections."""

    def with_rank(self, rank: int, among: Array | None = None) -> Array:
        """`kept`, with only so many internal terms, the lowest `among` those that count."""
        order = self.settings.int_order
        internal = self.kept[self.kept < order * (order + 2)]
        chosen = internal if among is None else internal[among[internal]]
        return np.concatenate([chosen[:rank], self.kept[len(internal) :]])

    def __call__(self, info: mne.Info) -> Changes:
        settings, sensors = self.settings, self.head.sensors
        internal, external = (_vendors_order(n) for n in (settings.int_order, settings.ext_order))
        components = np.isin(np.r_[internal, len(internal) + external], self.kept).astype("i4")
        job = FIFF.FIFFV_SSS_JOB_VIRT if settings.destination else FIFF.FIFFV_SSS_JOB_FILTER
        if settings.movement_compensation and self.head.settings.tracking != "off":
            job = FIFF.FIFFV_SSS_JOB_MOVEC_QUA
        sss = {
            "job": job,
            "frame": FIFF.FIFFV_COORD_HEAD if info["dev_head_t"] else FIFF.FIFFV_COORD_DEVICE,
            "origin": self.head.origin.astype("f4"),
            "in_order": settings.int_order,
            "out_order": settings.ext_order,
            "nchan": self.good,
            "components": components,
            "nfree": int(components[: len(internal)].sum()),
        }
        others = [each for each in info["projs"] if not projector_fields([each], sensors).size]
        bads = [name for name in info["bads"] if name not in sensors.names]
        history = recorded(settings.method, info, sss_info=sss, **self.parts)
        return {**history, "projs": others, "bads": bads, "maxshield": False}


def _vendors_order(order: int) -> Array:
    """Within a degree, MNE counts from -l to l, and MaxFilter 0, 1, -1, 2, -2 and so on."""
    degrees = range(1, order + 1)
    steps = [(n, (k + 1) // 2 * (1 if k % 2 else -1)) for n in degrees for k in range(2 * n + 1)]
    return np.array([n * n - 1 + n + m for n, m in steps], int)


def corrections(settings: Multipole, head: HeadModel) -> dict[str, Mapping[str, Any]]:
    """MNE's records of the fine calibration and the cross-talk, where those are used."""
    if not (settings.calibration or settings.cross_talk):
        return {}
    info = mne.Info(head.sensors.info, projs=[])
    done = mne.preprocessing.maxwell_filter(
        mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error"),
        head.origin,
        int_order=1,
        ext_order=1,
        calibration=settings.calibration,
        cross_talk=settings.cross_talk,
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    return {key: done.info["proc_history"][0]["max_info"][key] for key in ("sss_cal", "sss_ctc")}
