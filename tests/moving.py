"""A simulated head that sinks, for the tests of tracking."""

from functools import cache

import numpy as np

from rtmeg.core.engine.stepper import Stepper
from rtmeg.geometry.pose import pose_of, row_of, shift, write_positions
from rtmeg.simulation.movement import Movement, moving, with_coils
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from tests.scenes import HEAD, engine_for, sphere

PLACES = np.array([[-0.016, 0.01, 0.058], [0.016, 0.01, 0.058]])
REGIONS = {"a": sphere(PLACES[0]), "b": sphere(PLACES[1])}
POSITION = {"method": "head_position"}
CHPI = HEAD | {"tracking": "chpi"}


class Sinking:
    """It moves by 15 mm from second `at` to the next. `signal` holds no coils, and no artifact."""

    def __init__(self, system, seconds, at, seed):
        self.scene = scene = Scene(with_coils(helmet(system)), seconds, seed, gain_error=0.005)
        self.info, self.movement = scene.sensors.info, Movement(scene)
        self.shares = np.clip(scene.times - at, 0, 1)
        self.courses = 6e-8 * scene.rhythms([11, 11])
        ongoing = scene.ongoing(1.5, 100)
        places = np.vstack([PLACES, ongoing.places])
        moments = np.vstack([[[0, 1, 0]] * 2, ongoing.moments])
        self.fields = self.movement.fields(lambda each: each.dipoles(places, moments))
        self.all_courses = np.hstack([self.courses, ongoing.courses])
        self.signal = moving(self.all_courses, self.fields, self.shares) + scene.uneven_noise()

    def coils(self, gains=1):
        waves, fields = self.movement.coils()
        return moving(waves * gains, fields, self.shares)

    def rows(self):
        """Those of a .pos file."""
        poses = [row_of(self.movement.pose(share)) for share in self.shares[::100]]
        return np.array([[i / 10, *row, 1, 0, 0] for i, row in enumerate(poses)])

    def tracked_by_file(self, folder, rows=None):
        """The keys of [head]."""
        write_positions(folder / "true.pos", self.rows() if rows is None else rows)
        return HEAD | {"tracking": "file", "positions": folder / "true.pos"}

    def errors_mm(self, found, samples):
        """Of the stream `head_position` at these samples."""
        pairs = ((pose_of(found[i]), self.movement.pose(self.shares[i])) for i in samples)
        return np.array([1e3 * shift(*pair, ORIGIN) for pair in pairs])

    def mixing(self, out, span):
        """Each source's gain (rows) in each region's channel."""
        design = np.column_stack([self.courses[span], np.ones(len(out[span]))])
        return abs(np.linalg.lstsq(design, out[span])[0][:2])

    def stepper(self, streams, head=CHPI, **sections):
        return Stepper(engine_for(self.info, streams, head=head, regions=REGIONS, **sections))


@cache
def sinking(system="ctf151", seconds=8, at=4, seed=5):
    return Sinking(system, seconds, at, seed)
