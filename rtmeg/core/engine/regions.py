"""Where the regions lie in the head."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from rtmeg.core.engine.tree import Tree

Triple = tuple[float, float, float]
MOST_POINTS = 120
"""Enough to draw a region's outline."""


class PlacedRegion(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    center_mm: Triple
    """The mean of its sources."""
    points_mm: list[Triple]
    """Some of them."""


class RegionMap(BaseModel):
    """In the head frame."""

    origin_mm: Triple
    brain_radius_mm: float
    regions: dict[str, PlacedRegion]


def region_map(tree: Tree) -> RegionMap:
    regions = {}
    for name, region in tree.config.regions.items():
        points = 1e3 * tree.geometry.region(name, region).points
        some = np.random.default_rng(0).permutation(points)[:MOST_POINTS]
        centre = points.mean(0).round(1).tolist()
        regions[name] = PlacedRegion(center_mm=centre, points_mm=some.round(1).tolist())
    return RegionMap(
        origin_mm=(1e3 * tree.geometry.head.origin).round(1).tolist(),
        brain_radius_mm=tree.config.head.brain_radius_mm,
        regions=regions,
    )
