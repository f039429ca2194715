"""Orthogonal projections that remove known fields."""

from collections.abc import Iterable

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.flow.linear_map import Chain, LinearMap
from rtmeg.flow.upstream import Upstream
from rtmeg.geometry.noise import Whitener
from rtmeg.geometry.sensors import Sensors
from rtmeg.methods.linalg import orthonormal
from rtmeg.stages.common.base import Report
from rtmeg.stages.common.spatial import Fit


def projector_fields(projectors: Iterable[mne.Projection], sensors: Sensors) -> Array:
    """The vectors (channels, k) of MNE's projectors that touch these sensors."""
    vectors = []
    for projector in projectors:
        rows = sensors.rows_in(projector["data"]["col_names"])
        vectors += [v for v in projector["data"]["data"][:, rows] * (rows >= 0) if v.any()]
    return np.array(vectors, float).reshape(-1, len(sensors)).T


def rejection(fields: Array, good: Array) -> LinearMap:
    """Removes the span of `fields` on the `good` channels, orthogonally in SI units as MNE does."""
    norms = np.linalg.norm(fields[good], axis=0)
    span = orthonormal(fields[good][:, norms > 0] / norms[norms > 0], 1e-2)
    basis = np.zeros((len(fields), span.shape[1]))
    basis[good] = span
    return LinearMap(basis, -basis.T, keep=True)


class ProjectionReport(Report):
    rank_removed: int


def rejecting(fields: Array, upstream: Upstream, key: str) -> Fit:
    """The fit that removes `fields` (channels, k); `key` is the setting that chose them."""
    operator = rejection(fields, upstream.whitener.good)
    removed = operator.reads.shape[1]
    if removed >= upstream.rank:
        message = f"removes {removed} components from data of rank {upstream.rank}. Use fewer."
        raise RtmegError(message, key)
    return Fit(operator, upstream.rank - removed, ProjectionReport(rank_removed=removed))


def applied_projectors(sensors: Sensors, whitener: Whitener) -> Chain:
    """What the projectors that a recording calls active have done to it."""
    active = [projector for projector in sensors.info["projs"] if projector["active"]]
    return (rejection(projector_fields(active, sensors), whitener.good),) if active else ()
