"""The fields of magnetic dipoles wherever interference may come from."""

from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.cache import cached
from rtmeg.geometry.coils import Coils
from rtmeg.geometry.head import HeadModel

SHELLS = {0.115: 200, 0.14: 150, 0.18: 100, 0.26: 60, 0.5: 30, 2.5: 20}
"""Metres from the head's origin (teeth, jaw, neck, chest, belly, room), and points on each."""
HELMET_M = 0.3
"""Nearer than this, interference lies only where the array is open."""
OPENING = np.cos(np.radians(15))
"""The array is open in directions that are this far from every sensor."""
CLEAR_M = 0.03
"""No such point lies nearer to a sensor or to a source of signal."""
SCALP_M = 0.017
"""From a sensor to the scalp beneath it."""


class Surroundings(NamedTuple):
    """Lead fields (channels, n, 3) per A·m²."""

    shells: list[Array]
    """In the body and the room, by distance."""
    scalp: Array
    """Between the sensors and the brain, where wires and plates lie."""


def spread(count: int) -> Array:
    """Directions (count, 3) that cover the sphere evenly."""
    steps = np.arange(count) + 0.5
    height, turn = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])


def surroundings(head: HeadModel) -> Surroundings:
    sensors, offsets = head.sensors, head.sensors.positions - head.origin
    towards = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    taken = np.vstack([sensors.positions, head.source_space.points[::3]])
    groups = []
    for radius, count in SHELLS.items():
        directions = spread(count)
        points = head.origin + radius * directions
        free = np.linalg.norm(points[:, None] - taken, axis=2).min(1) > CLEAR_M
        if radius < HELMET_M:
            free &= (directions @ towards.T).max(1) < OPENING
        groups.append(points[free])
    beneath = np.unique((sensors.positions - SCALP_M * towards).round(3), axis=0)
    groups.append(beneath[:: 1 + len(beneath) // 300])
    points = np.vstack(groups)

    def compute() -> dict[str, Array]:
        coils = Coils(sensors, approximate=True)
        return {"lead": np.hstack([coils.magnetic_dipole(point) for point in points])}

    lead = cached("surroundings", [sensors.fingerprint, points], compute)["lead"]
    stops = np.cumsum([len(group) for group in groups])[:-1]
    *shells, scalp = np.split(lead.reshape(len(sensors), -1, 3), stops, axis=1)
    return Surroundings([shell for shell in shells if shell.size], scalp)
