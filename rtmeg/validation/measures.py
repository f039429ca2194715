"""What the studies share to build a scene and to score a result."""

from typing import Any

import numpy as np

from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.geometry.head import sphere_lead
from rtmeg.simulation.scene import ORIGIN, Scene

HEAD: dict[str, Any] = {"origin_mm": (ORIGIN * 1e3).tolist()}
PAPER: dict[str, Any] = {"preset": "paper", "center": False}
"""The settings with which `offline.dssp` and `offline.bdssp` fit."""
VOXEL = 0.005


def fit(scene: Scene, signal: Array, method: str, **settings: Any) -> offline.Operator:
    settings.setdefault("head", HEAD)
    return offline.fit(scene.raw(signal), method, **settings)


def millimetres(position: Array) -> list[float]:
    """A position in metres from the head's origin, as a config gives it."""
    return [float(x) for x in (ORIGIN + position) * 1e3]


def cube(centre: Array, edge_mm: float) -> dict[str, Any]:
    return {"center_mm": millimetres(centre), "size_mm": [edge_mm] * 3}


def ratio(signal: Array, reference: Array) -> float:
    """Of the Frobenius norms."""
    return float(np.linalg.norm(signal) / np.linalg.norm(reference))


def scaled(signal: Array, reference: Array, times: float) -> Array:
    return signal * (times / ratio(signal, reference))


def share_kept(output: Array, part: Array) -> float:
    """The amplitude of `part` in `output`, by regression."""
    return float(np.sum(output * part) / np.sum(part**2))


def directions(rng: np.random.Generator, count: int) -> Array:
    vectors = rng.standard_normal((count, 3))
    units: Array = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units


def correlation(first: Array, second: Array) -> float:
    """The mean over channels: Φ of Sekihara et al. 2018, equation 31."""
    first, second = first - first.mean(0), second - second.mean(0)
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return float(np.mean(np.sum(first * second, axis=0) / norms))


class Scanner:
    """Source images by an adaptive beamformer of unit array gain, for one type of sensor."""

    def __init__(self, scene: Scene, points: Array) -> None:
        self.points = points
        lead = sphere_lead(scene.sensors, scene.origin, scene.origin + points)
        tangential = np.linalg.svd(lead.transpose(1, 0, 2), full_matrices=False)[0][..., :2]
        self._fields = np.ascontiguousarray(tangential.transpose(0, 2, 1), np.float32)

    @classmethod
    def through(cls, scene: Scene, voxel: Array, step: float = VOXEL) -> "Scanner":
        """A grid with a point at `voxel`, over the upper half of the brain."""
        axis = step * np.arange(-30, 31)
        points = voxel + np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
        radius = np.linalg.norm(points, axis=1)
        return cls(scene, points[(radius > 0.009) & (radius < 0.076) & (points[:, 2] > -0.001)])

    def amplitude(self, signal: Array) -> Array:
        cov = signal.T @ signal / len(signal)
        # DSSP leaves directions without variance, which are filled to the level of the noise.
        values, vectors = np.linalg.eigh(cov)
        floor = float(np.median(values))
        whitener = (vectors / np.sqrt(np.maximum(values / floor, 1))).astype(np.float32)
        white = (self._fields.reshape(-1, len(cov)) @ whitener).reshape(self._fields.shape)
        least = np.linalg.eigvalsh(white @ white.transpose(0, 2, 1))[:, 0].astype(float)
        return np.asarray(np.sqrt(floor / least))

    def error_cm(self, signal: Array, position: Array) -> float:
        """From the image's maximum to `position`."""
        peak = self.points[np.argmax(self.amplitude(signal))]
        return round(100 * float(np.linalg.norm(peak - position)), 6)
