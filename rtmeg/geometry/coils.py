"""Fields in free space, integrated over each sensor's coils."""

from functools import cache
from importlib import resources

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.geometry.sensors import Sensors

MU0_OVER_4PI = 1e-7
POINT_COIL = np.array([[1.0, 0, 0, 0, 0, 0, 1]])


@cache
def _definitions() -> dict[int, Array]:
    """Weight, position and normal of each integration point, from MNE's `coil_def.dat`."""
    text = (resources.files("mne") / "data" / "coil_def.dat").read_text()
    lines = (line.split() for line in text.splitlines() if line.strip()[:1] not in ("", "#"))
    coils = {}
    for head in lines:
        points = np.array([next(lines) for _ in range(int(head[3]))], float)
        if int(head[2]) == 2:  # the most accurate of three definitions
            coils[int(head[1])] = points
    return coils


class Coils:
    """The integration points of all MEG channels, in the head frame.

    `references` adds the reference sensors, in the order of `sensors.info`. With `approximate`, a
    coil that MNE does not know counts as a point magnetometer.
    """

    def __init__(
        self, sensors: Sensors, references: bool = False, approximate: bool = False
    ) -> None:
        pose = sensors.info["dev_head_t"]["trans"]
        parts = []
        for channel in sensors.info["chs"] if references else sensors.channels:
            kind = int(channel["coil_type"]) & 0xFFFF
            points = _definitions().get(kind, POINT_COIL if approximate else None)
            if points is None:
                message = f"MNE does not know the coil of {channel['ch_name']}. Use a table."
                raise RtmegError(message, "input.sensors")
            axes = channel["loc"][3:].reshape(3, 3) @ pose[:3, :3].T
            centre = pose[:3, :3] @ channel["loc"][:3] + pose[:3, 3]
            parts.append((centre + points[:, 1:4] @ axes, points[:, :1] * points[:, 4:] @ axes))
        self._starts = np.cumsum([0] + [len(places) for places, _ in parts[:-1]])
        self._places, self._normals = (np.concatenate(part) for part in zip(*parts, strict=True))

    def current_dipoles(self, points: Array) -> Array:
        """Biot-Savart lead field (channels, n, 3) of current dipoles at `points`, per A·m."""
        return np.stack([self._current_dipole(point) for point in points], axis=1)

    def _current_dipole(self, point: Array) -> Array:
        reach = self._places - point
        distance = np.linalg.norm(reach, axis=1, keepdims=True)
        return self._integrate(np.cross(reach, self._normals) / distance**3)

    def magnetic_dipole(self, point: Array) -> Array:
        """Lead field (channels, 3) of a magnetic dipole at `point`, per A·m²."""
        reach = self._places - point
        distance = np.linalg.norm(reach, axis=1, keepdims=True)
        along = np.sum(reach * self._normals, axis=1, keepdims=True)
        return self._integrate(3 * along * reach / distance**5 - self._normals / distance**3)

    def _integrate(self, field: Array) -> Array:
        total: Array = MU0_OVER_4PI * np.add.reduceat(field, self._starts)
        return total
