"""MNE's projectors, as fields at the sensors."""

from collections.abc import Collection, Iterable, Sequence

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import orthonormal
from rtmeg.geometry.records import Changes
from rtmeg.geometry.sensors import Sensors

DEPENDENT = 1e-2
"""MNE takes vectors as dependent below this share of their largest singular value."""


def projector_fields(projectors: Iterable[mne.Projection], sensors: Sensors) -> Array:
    """The vectors (channels, k) of those projectors that touch these sensors."""
    vectors = []
    for projector in projectors:
        rows = sensors.rows_in(projector["data"]["col_names"])
        vectors += [v for v in projector["data"]["data"][:, rows] * (rows >= 0) if v.any()]
    return np.array(vectors, float).reshape(len(vectors), len(sensors)).T


def projected_span(fields: Array, bads: Collection[int]) -> Array:
    """What MNE removes for these `fields`: orthonormal in SI units, and zero on the `bads`."""
    fields = fields.copy()
    fields[list(bads)] = 0
    norms = np.linalg.norm(fields, axis=0)
    span = orthonormal(fields[:, norms > 0] / norms[norms > 0], DEPENDENT)
    span[list(bads)] = 0
    return span


def as_projectors(fields: Array, names: Sequence[str], text: str) -> list[mne.Projection]:
    """An active projector for each of the `fields` (channels, k)."""
    shape = {"nrow": 1, "ncol": len(names), "row_names": None}
    return [
        mne.Projection(
            data=shape | {"col_names": list(names), "data": field[None] / np.linalg.norm(field)},
            desc=f"{text} {number}",
            active=True,
        )
        for number, field in enumerate(fields.T, 1)
        if field.any()
    ]


def switched(projector: mne.Projection, active: bool) -> mne.Projection:
    return mne.Projection(**{**projector, "active": active})


def activated(projectors: Sequence[mne.Projection], info: mne.Info) -> Changes:
    """The header's projectors once these have been applied."""
    vectors = [each["data"]["data"] for each in projectors]
    others = [
        p for p in info["projs"] if not any(np.array_equal(p["data"]["data"], v) for v in vectors)
    ]
    return {"projs": [*others, *(switched(each, True) for each in projectors)]}
