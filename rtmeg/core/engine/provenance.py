"""The provenance of what a stream learns now."""

import hashlib
from datetime import UTC, datetime

import numpy as np

from rtmeg.core.engine.tree import Tree
from rtmeg.core.provenance import Provenance
from rtmeg.core.spatial import SpatialStage
from rtmeg.features.scored import scorer_of
from rtmeg.geometry.pose import applied

UNCOUNTED = {"source", "baseline", "model", "zscore"}
"""Keys that have no bearing on what a stream learns."""


def provenance(tree: Tree, stream: str) -> Provenance:
    config, sensors = tree.config, tree.geometry.sensors
    names = config.ancestry(stream)
    regions = (r for n in names for each in config.streams[n].region_keys().values() for r in each)
    points = np.array([each["r"] for each in sensors.info["dig"] or ()], "<f4")
    origin = applied(np.linalg.inv(tree.tracker.position.pose), tree.geometry.head.origin)
    stages = (tree.nodes[name].stage for name in names)
    spatial = (each for each in stages if isinstance(each, SpatialStage))
    estimates = (each.arrays() for each in spatial if each.layout.kind == "source")
    matrix = next((each["matrix"] for each in estimates if each), None)
    return Provenance(
        date=datetime.now(UTC),
        streams={n: config.streams[n].model_dump(mode="json", exclude=UNCOUNTED) for n in names},
        regions={name: config.regions[name].model_dump(mode="json") for name in regions},
        head_shape=hashlib.sha256(points.tobytes()).hexdigest()[:16],
        head_mm=(1e3 * origin).round(1).tolist(),
        operator=None if matrix is None else (matrix * sensors.noise).tolist(),
    )


def baseline_warnings(tree: Tree) -> list[str]:
    """Of the loaded baselines that may not suit this run."""
    found = []
    for name, node in tree.nodes.items():
        if not ((scorer := scorer_of(node.stage)) and scorer.baseline and scorer.loaded):
            continue
        then = scorer.baseline.provenance
        if then is None:
            found.append(f"Stream '{name}': its baseline does not say whose it is. Check that.")
        elif clauses := then.differences(provenance(tree, name)):
            found.append(
                f"Stream '{name}': its baseline was taken {', '.join(clauses)}. Take a new one, "
                "unless you mean this."
            )
    return found
