"""What it costs to follow a head by its coils."""

from pathlib import Path

import numpy as np

from benchmarks.load import Load
from rtmeg.simulation.movement import Movement, moving

STILL_S = 9
"""The restless head takes a second to sink by 15 mm or to come back, and then rests this long."""


def tracked(folder: Path, seconds: float, restless: bool) -> Load:
    """The standard load with the coils on. Only they move, as the cost is the same."""
    load = Load(folder, seconds, head="tracking = 'chpi'")
    scene, turn = load.scene, load.scene.times % (2 * STILL_S + 2)
    shares = np.clip(turn - STILL_S, 0, 1) - np.clip(turn - 2 * STILL_S - 1, 0, 1)
    load.signal += moving(*Movement(scene).coils(), shares * restless)
    return load
