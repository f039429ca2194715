"""The last good head position, and whether the data of this moment can be trusted to match it."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.compensation import at_one_position
from rtmeg.geometry.head import HeadModel, fit_sphere
from rtmeg.geometry.pose import applied, read_positions, shift
from rtmeg.geometry.tracking.chpi import CoilLocator
from rtmeg.geometry.tracking.given import StreamLocator, TableLocator
from rtmeg.geometry.tracking.hlc import HlcLocator
from rtmeg.geometry.tracking.locator import Locator, Measurement, UnusableError
from rtmeg.geometry.tracking.position import Position

STEP_S = 0.1
"""Positions are taken at CTF's rate, which is also the highest in MaxFilter's files."""
STALE_S = 3.0
"""MaxFilter and MEGIN's bridge give a position at least each second."""
FAST_M, FAST_S = 0.002, 0.5
"""A head that has moved this far within this time is flagged, as is one this far from the
position for which the operators were made."""
IN_HELMET_M, OFF_SENSORS_M = 0.12, 0.03
"""The head's origin lies within this of the sensors' centre, and no nearer than this to one."""


class Outcome(NamedTuple):
    tracker: "Tracker"
    found: Position | UnusableError


class HeadJob(NamedTuple):
    """One measurement, which runs off the block path like a refit."""

    tracker: "Tracker"
    measurement: Measurement

    def run(self) -> Outcome:
        try:
            return Outcome(self.tracker, self.tracker.checked(self.measurement()))
        except UnusableError as problem:
            return Outcome(self.tracker, problem)


def make_locator(head: HeadModel, sfreq: float, start_s: float | None = None) -> Locator | None:
    """`start_s` is the input's start on a `.pos` file's clock; default: the file's first row."""
    settings = head.settings
    if settings.tracking == "chpi":
        return CoilLocator(head, sfreq)
    if settings.tracking == "hlc":
        return HlcLocator(head.sensors.info)
    if settings.tracking == "lsl":
        return StreamLocator(str(settings.positions))
    if settings.tracking == "file":
        assert isinstance(settings.positions, Path)
        rows = read_positions(settings.positions, "head.positions")
        rows[:, 0] -= rows[0, 0] if start_s is None else start_s
        return TableLocator(rows, settings.positions.name)
    return None


class Tracker:
    """Without a `locator`, the head stays at the sensors' own position."""

    def __init__(self, head: HeadModel, locator: Locator | None) -> None:
        self.locator, self.tracking = locator, locator is not None
        self.following = self.tracking and not at_one_position(head.sensors)
        """Whether the fields move with the head, so that the operators have to."""
        self.position = Position(
            head.sensors.pose, 0.0, coils=(0.0,) * (locator.coils if locator else 0)
        )
        self.row = self.position.row()
        self.first: Array | None = None
        """The first pose that was measured."""
        self.problem: str | None = None
        """Why there is no good position now."""
        self.moving = False
        self.origin = head.origin
        self._sensors = applied(np.linalg.inv(head.sensors.pose), head.sensors.positions)
        self._centre = fit_sphere(self._sensors)
        self._recent: deque[Position] = deque()
        self._asked = -STEP_S
        self._heard: float | None = None
        self._moving_until = 0.0
        self._operators, self._lagging = head.sensors.pose, False

    def flagged(self, now: float) -> bool:
        """Whether the block that ends `now` gets the flag `head_moved`."""
        assert self.locator
        self._heard = now if self._heard is None else self._heard
        if now - self._heard > STALE_S:
            self.problem = self.locator.silence
        self.moving = now < self._moving_until
        return self.moving or self._lagging or self.problem is not None

    def due(self, now: float, ignored: Callable[[], frozenset[int]]) -> HeadJob | None:
        """A measurement, if it is time for one. Ask again only after it has ended."""
        if not self.locator or now - self._asked < STEP_S - 1e-9:
            return None
        if not (measurement := self.locator.measurement(now, ignored())):
            return None
        self._asked = now
        return HeadJob(self, measurement)

    def checked(self, position: Position) -> Position:
        origin = applied(np.linalg.inv(position.pose), self.origin)
        nearest = np.linalg.norm(self._sensors - origin, axis=1).min()
        if not (np.linalg.norm(origin - self._centre) < IN_HELMET_M and nearest > OFF_SENSORS_M):
            message = "the position puts the head outside the helmet. It must lead from the device"
            raise UnusableError(f"{message} to the head, in metres.", position.coils)
        return position

    def install(self, found: Position | UnusableError, now: float) -> Position | None:
        """Take a measurement's result; return the position if it is good."""
        self._heard = now
        if isinstance(found, UnusableError):
            self.problem = str(found)
            coils = found.coils or (0.0,) * len(self.position.coils)
            self.position = self.position._replace(goodness=0.0, coils=coils)
        else:
            self.problem, self.position = None, self._with_velocity(found, now)
            self.first = found.pose if self.first is None else self.first
            self.followed(self._operators)
        self.row = self.position.row()
        return None if self.problem else self.position

    def followed(self, pose: Array) -> None:
        """The operators are now those for this pose."""
        self._operators, self._lagging = pose, self.following and self.distance(pose) > FAST_M

    def distance(self, pose: Array) -> float:
        """Of the brain from where it would be at `pose`, in metres."""
        return shift(self.position.pose, pose, self.origin)

    def _with_velocity(self, found: Position, now: float) -> Position:
        recent = self._recent
        while len(recent) > 1 and found.time - recent[0].time > FAST_S + 1e-6:
            recent.popleft()
        recent.append(found)
        moved = shift(found.pose, recent[0].pose, self.origin)
        if moved > FAST_M:
            self._moving_until = now + 2 * STEP_S
        return found._replace(velocity=moved / max(found.time - recent[0].time, STEP_S))
