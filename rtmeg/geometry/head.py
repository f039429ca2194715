"""Head models: where sources may lie, and the fields that they give."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError, listing
from rtmeg.geometry.cache import cached
from rtmeg.geometry.coils import Coils
from rtmeg.geometry.files import reading
from rtmeg.geometry.sensors import Sensors
from rtmeg.settings.sections import Head, Region

GRID_M = 0.01
"""Finer than the distance to any sensor, so a source between points adds no new field."""
REGION_POINTS = 150
"""Many times the dozen singular vectors that any method takes of a region."""
CLEARANCE_M = 0.012
"""No source lies closer to a sensor than the scalp and skull allow."""
BELOW_ORIGIN = 0.6
"""The brain reaches this share of its radius below the origin; lower down are face and neck."""


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Dipoles in the head frame."""

    points: Array
    """(n, 3), in metres."""
    lead: Array
    """(channels, n, 3), in T or T/m per A·m."""


def fit_sphere(points: Array) -> Array:
    """The centre of the sphere that fits `points` best."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre: Array = np.linalg.lstsq(design, np.sum(points**2, axis=1))[0][:3]
    return centre


def sphere_lead(sensors: Sensors, origin: Array, points: Array) -> Array:
    """Lead field (channels, n, 3) in a spherical conductor, compensated as the sensors are."""
    with mne.use_log_level("error"):
        normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        source = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})
        sphere = mne.make_sphere_model(origin, head_radius=None)
        info = sensors.info.copy()
        info["bads"] = []
        forward = mne.make_forward_solution(
            info, None, source, sphere, eeg=False, ignore_ref=not info.compensation_grade
        )
    rows = sensors.rows_in(forward["sol"]["row_names"])
    return np.asarray(forward["sol"]["data"][rows], float).reshape(len(sensors), -1, 3)


def contains(region: Region, points: Array) -> Array:
    """Which of `points` lie in a sphere or box."""
    offsets = points * 1e3 - np.array(region.center_mm)
    if region.radius_mm:
        return np.asarray(np.linalg.norm(offsets, axis=1) <= region.radius_mm + 1e-6)
    return np.asarray(np.all(abs(offsets) <= np.array(region.size_mm) / 2 + 1e-6, axis=1))


def fill(region: Region, count: int) -> Array:
    """A regular grid of roughly `count` points over a sphere or box, symmetric about its centre."""
    size = np.array(region.size_mm or [2 * (region.radius_mm or 0)] * 3, float)
    edges = size[size > 0]
    step = (edges.prod() / count) ** (1 / len(edges)) if len(edges) else 1.0
    counts = np.minimum(2 * np.round(size / step / 2).astype(int) + 1, 41)
    axes = [
        np.linspace(-s / 2, s / 2, n) if n > 1 else [0.0] for s, n in zip(size, counts, strict=True)
    ]
    points = (np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + np.array(region.center_mm)) / 1e3
    inside: Array = points[contains(region, points)]
    return inside


class HeadModel:
    """A sphere, free space or the user's forward solution, around one set of sensors."""

    def __init__(self, sensors: Sensors, settings: Head, space: Region | None = None) -> None:
        self.sensors = sensors
        self.settings = settings
        self.space_region = space
        self.warnings: list[str] = []
        self.origin = self._find_origin()
        self.sensor_radius = float(np.linalg.norm(sensors.positions - self.origin, axis=1).min())
        self._forward = _read_forward(settings.forward) if settings.forward else None
        if self._forward is not None:
            pose = self._forward["info"]["dev_head_t"]["trans"]
            if abs(pose - sensors.info["dev_head_t"]["trans"]).max() > 2e-3:
                self.warnings.append(
                    "head.forward was computed for another head position than that of the sensors."
                )
        elif settings.model == "sphere" and self.sensor_radius < 0.04:
            message = f"lies {self.sensor_radius * 1e3:.0f} mm from a sensor. Give the centre of"
            raise RtmegError(f"{message} the head, in mm in the head frame.", "head.origin_mm")

    def _find_origin(self) -> Array:
        if self.settings.origin_mm is not None:
            return np.divide(self.settings.origin_mm, 1e3)
        if self.settings.model == "free" and self.space_region and self.space_region.center_mm:
            return np.divide(self.space_region.center_mm, 1e3)
        if self.sensors.registered:
            try:
                fit = mne.bem.fit_sphere_to_headshape(self.sensors.info, verbose="error")
                return np.asarray(fit[1], float)
            except (ValueError, RuntimeError):
                pass
        origin = fit_sphere(self.sensors.positions)
        self.warnings.append(
            "There is no registered head shape, so the head's origin is the centre of the sensors, "
            f"{(origin * 1e3).round().tolist()} mm. Set head.origin_mm if you know better."
        )
        return origin

    def require_channels(self, good: Array) -> None:
        """Refuse a forward solution that lacks one of the good channels."""
        if self._forward is not None:
            rows = self.sensors.rows_in(self._forward["sol"]["row_names"])
            if missing := [self.sensors.names[index] for index in good if rows[index] < 0]:
                message = f"lacks {listing(missing)}. Compute it with them, or add them to"
                raise RtmegError(f"{message} input.bads.", "head.forward")

    @cached_property
    def source_space(self) -> Dipoles:
        """All the sources that count as signal."""
        if self.space_region:
            return self.region(self.space_region, "head.source_region", 1500)
        if self._forward is not None:
            count = self._forward["nsource"]
            return self._stored(np.random.default_rng(0).permutation(count)[:4000])
        radius = self.settings.brain_radius_mm / 1e3
        axis = GRID_M * (np.arange(-12, 12) + 0.5)
        offsets = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        within = np.linalg.norm(offsets, axis=1) <= radius
        points = self.origin + offsets[within & (offsets[:, 2] > -BELOW_ORIGIN * radius)]
        return self._computed(points[self._clear(points)])

    def region(self, region: Region, field: str, count: int = REGION_POINTS) -> Dipoles:
        """The sources of one region."""
        if region.label:
            return self._stored(self._label(region.label, f"{field}.label"))
        centre = np.array(region.center_mm) / 1e3
        if self._forward is not None:
            chosen = np.flatnonzero(contains(region, self._forward["source_rr"]))
            if not len(chosen):
                nearest = np.linalg.norm(self._forward["source_rr"] - centre, axis=1).min() * 1e3
                message = f"holds no source of head.forward; the nearest is {nearest:.0f} mm from"
                raise RtmegError(f"{message} its centre. Move or enlarge it.", field)
            return self._stored(chosen)
        points = fill(region, count)
        points = points[self._allowed(points)]
        if not self._allowed(centre[None])[0] or not len(points):
            distance = np.linalg.norm(centre - self.origin) * 1e3
            origin = (self.origin * 1e3).round().tolist()
            message = f"lies outside the head, {distance:.0f} mm from its origin at {origin}."
            raise RtmegError(f"{message} Give mm in the head frame.", f"{field}.center_mm")
        return self._computed(points)

    def _allowed(self, points: Array) -> Array:
        if self.settings.model == "free":
            return self._clear(points)
        reach = self.settings.brain_radius_mm / 1e3 + 0.015
        within: Array = np.linalg.norm(points - self.origin, axis=1) <= reach
        return np.asarray(within & self._clear(points))

    def _clear(self, points: Array) -> Array:
        """Which points keep their distance from the sensors, on the head's side of them."""
        sensors = self.sensors.positions - self.origin
        offsets = points - self.origin
        radii, reach = np.sum(sensors**2, axis=1), np.sum(offsets**2, axis=1)
        squares = reach[:, None] + radii - 2 * offsets @ sensors.T
        clear: Array = squares.min(1) >= CLEARANCE_M**2
        if self.settings.model == "sphere":
            clear &= reach < radii[squares.argmin(1)]
        return clear

    def _computed(self, points: Array) -> Dipoles:
        def compute() -> dict[str, Array]:
            if self.settings.model == "sphere":
                return {"lead": sphere_lead(self.sensors, self.origin, points)}
            if self.sensors.info.compensation_grade:
                raise RtmegError("free space needs uncompensated data (grade 0).", "head.model")
            return {"lead": Coils(self.sensors).current_dipoles(points)}

        key = [self.sensors.fingerprint, self.settings.model, self.origin, points]
        return Dipoles(points, cached("lead", key, compute)["lead"])

    def _stored(self, chosen: Array) -> Dipoles:
        assert self._forward is not None
        rows = self.sensors.rows_in(self._forward["sol"]["row_names"])
        data = self._forward["sol"]["data"]
        lead = data.reshape(len(data), -1, 3)[:, chosen][rows] * (rows >= 0)[:, None, None]
        return Dipoles(self._forward["source_rr"][chosen], lead.astype(float))

    def _label(self, path: Path, field: str) -> Array:
        if self._forward is None or self._forward["src"].kind not in ("surface", "mixed"):
            raise RtmegError("a label needs head.forward on a cortical source space.", field)
        with reading(path, "a FreeSurfer label", field):
            label = mne.read_label(path)
        left, right = (space["vertno"] for space in self._forward["src"][:2])
        vertices, offset = (left, 0) if label.hemi == "lh" else (right, len(left))
        chosen: Array = offset + np.flatnonzero(np.isin(vertices, label.vertices))
        if not len(chosen):
            raise RtmegError("holds no vertex of head.forward. Is it the same subject?", field)
        return chosen


def _read_forward(path: Path) -> mne.Forward:
    with reading(path, "a forward solution with free orientations", "head.forward"):
        forward = mne.read_forward_solution(path)
        return mne.convert_forward_solution(forward, surf_ori=False, force_fixed=False)
