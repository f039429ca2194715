"""The spheres and boxes of regions."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Region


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
