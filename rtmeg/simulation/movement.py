"""A head that sinks in the helmet, and the coils that show it."""

from collections.abc import Callable

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from rtmeg.arrays import Array
from rtmeg.geometry.pose import applied
from rtmeg.simulation.scene import ORIGIN, Scene

COILS = np.array(
    [[-0.07, -0.03, -0.015], [0.07, -0.03, -0.015], [-0.035, 0.075, 0.03], [0.035, 0.075, 0.03]]
)
"""Behind the ears and on the forehead, from the head's origin."""
COIL_HZ = np.array([293.0, 307.0, 314.0, 321.0])
"""MEGIN's frequencies at a rate of 1 kHz."""
COIL_SIZE = 20.0
"""Each coil's field, in units of the sensors' noise."""
SLIDE_M, NOD_DEG = np.array([0.002, 0.004, -0.009]), np.array([-5.0, 1.0, 2.0])
"""A tired person slides down by a centimetre, and nods."""
NODES = 5
"""Fields are computed at this many places along the way, and are linear in between."""


def with_coils(info: mne.Info) -> mne.Info:
    """A copy that names `COILS` as a MEGIN recording does, for a head at `ORIGIN`."""
    info, pose = info.copy(), info["dev_head_t"]
    found = applied(np.linalg.inv(pose["trans"]), ORIGIN + COILS)
    numbers = np.arange(1, len(COILS) + 1)

    def points(places: Array, frame: int) -> list[dict[str, object]]:
        common = {"kind": FIFF.FIFFV_POINT_HPI, "coord_frame": frame}
        return [common | {"ident": i, "r": r} for i, r in enumerate(places, 1)]

    coils = [{"number": i, "coil_freq": float(hz)} for i, hz in enumerate(COIL_HZ, 1)]
    result = {"dig_points": points(found, FIFF.FIFFV_COORD_DEVICE), "coord_trans": pose}
    result |= {"order": numbers, "used": numbers, "dist_limit": 0.005, "good_limit": 0.98}
    montage = mne.channels.make_dig_montage(hpi=ORIGIN + COILS, coord_frame="head")
    with info._unlock():  # MNE has no public way to state these
        info.update(dig=montage.dig, hpi_meas=[{"hpi_coils": coils}], hpi_results=[result])
    return info


class Movement:
    """The way from the scene's head position, at 0, to the sunken one, at 1."""

    def __init__(self, scene: Scene, slide_m: Array = SLIDE_M, turn_deg: Array = NOD_DEG) -> None:
        self._scene, self._slide, self._turn = scene, slide_m, turn_deg
        self._nodes = [scene.at(self.pose(share)) for share in np.linspace(0, 1, NODES)]

    def pose(self, share: float) -> Array:
        origin, move = self._scene.origin, np.eye(4)
        move[:3, :3] = Rotation.from_rotvec(share * self._turn, degrees=True).as_matrix()
        move[:3, 3] = origin - move[:3, :3] @ origin + share * self._slide
        return np.asarray(np.linalg.inv(move) @ self._scene.sensors.pose)

    def fields(self, of: Callable[[Scene], Array]) -> Array:
        """(nodes, k, channels), from the fields (k, channels) `of` sources in a scene's head."""
        return np.array([of(scene) for scene in self._nodes])

    def coils(self) -> tuple[Array, Array]:
        """Their time courses (samples, coils), and their `fields`."""
        fields = self.fields(lambda scene: np.array([scene.magnet(at, at) for at in COILS]))
        sizes = np.array([self._scene.size(field) for field in fields[0]])
        waves = np.sqrt(2) * np.sin(2 * np.pi * np.outer(self._scene.times, COIL_HZ))
        return waves, fields * (COIL_SIZE / sizes)[:, None]


def moving(courses: Array, fields: Array, shares: Array) -> Array:
    """The signal of `courses` (samples, k) with these `fields`, at `shares` of the way."""
    weights = np.maximum(1 - abs(shares[:, None] * (NODES - 1) - np.arange(NODES)), 0)
    used = np.flatnonzero(weights.any(0))
    return np.asarray(sum(courses * weights[:, [node]] @ fields[node] for node in used))
