"""One object that answers every question about the geometry of a config."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Head, Region
from rtmeg.geometry.head import USUAL_ORIGIN_MM, Dipoles, HeadModel, in_helmet
from rtmeg.geometry.noise import Whitener, make_whitener, read_noise
from rtmeg.geometry.pose import MOVED_M
from rtmeg.geometry.sensors import Sensors
from rtmeg.geometry.surroundings import Surroundings, surroundings
from rtmeg.memo import Memo

FOLLOWED_M = 0.001
"""Operators follow a movement from this size on. Breathing and a fit's noise are smaller."""
OUTGROWN_M = 0.01
"""DSSP's guard spares sources up to about this far beyond its source space."""
MOST_STAYS = 12
"""Of a restless head, only the latest places are told apart."""
EARLIER_PLACES = 2
"""So many earlier places count as brain too. More would add little to their union."""
FOR_DISPLAY = {"reference": None, "limit_mm": 0}
"""Keys of `[head]` on which no operator depends."""


class Stay(NamedTuple):
    """A place where the head has been, up to this time in seconds of input."""

    head: HeadModel
    until: float


class Extent:
    """The space that the brain has filled, to `MOVED_M`, while the data of a fit were taken."""

    def __init__(self, heads: tuple[HeadModel, ...], first: "Extent | None" = None) -> None:
        self.heads = heads
        """The present place, then earlier ones."""
        self._first = first

    @cached_property
    def sources(self) -> Dipoles:
        """Their points are in the head frame of the first place."""
        now, *earlier = self.heads
        parts = [now.source_space, *(head.sparse_space(now) for head in earlier)]
        if not earlier:
            return parts[0]
        return Dipoles(np.vstack([p.points for p in parts]), np.hstack([p.lead for p in parts]))

    @cached_property
    def surroundings(self) -> Surroundings:
        """They fill the helmet's opening so broadly that a head's movement does not matter."""
        return self._first.surroundings if self._first else surroundings(self.heads[0])


class Geometry:
    """Sensors, head and noise model. What it computes is kept, so asking again is cheap.

    It never changes: for a head that has moved, `following` gives another.
    """

    def __init__(self, sensors: Sensors, head: Head, regions: Mapping[str, Region]) -> None:
        space = regions.get(head.source_region or "")
        guessed = head.tracking != "off" and not sensors.registered and not head.origin_mm
        if head.tracking != "off" and not sensors.registered:
            sensors, head = in_helmet(sensors, head)
        self.still = self
        """The geometry at the sensors' own head position."""
        self.head = HeadModel(sensors, head, space)
        if guessed:
            self.head.warnings.append(
                "There is no head shape, so the head's origin is the usual one, "
                f"{list(USUAL_ORIGIN_MM)} mm. Set head.origin_mm if you know better."
            )
        self.extent = Extent((self.head,))
        self.stays: tuple[Stay, ...] = ()
        """Where the head has been, oldest first."""
        self._rest = self.head
        """Where it has been since, to `MOVED_M`."""
        self.outgrown = False
        """Whether `extent` has yet to follow."""
        path = head.noise_cov
        self._noise = read_noise(path, sensors) if path else None
        self.whitener = Memo(self._whitener, 4)
        self.region = Memo(self._region, 128)

    @property
    def sensors(self) -> Sensors:
        return self.head.sensors

    def following(
        self, pose: Array, now: float, remembered_s: float, quick: bool = False
    ) -> "Geometry":
        """With the head at `pose` from `now` on, for fits on the last `remembered_s` seconds.

        A new extent makes the next fits slow. A `quick` answer keeps the old one while it will do.
        """
        head = self.head if self.head.shift(pose) < FOLLOWED_M else self.still.head.at(pose)
        rest, stays = self._rest, self.stays
        if rest.shift(pose) >= MOVED_M:
            rest, stays = head, (*stays, Stay(rest, now))
        stays = tuple(stay for stay in stays[-MOST_STAYS:] if stay.until > now - remembered_s)
        if head is self.head and stays == self.stays and not self.outgrown:
            return self
        moved = copy(self)
        moved.head, moved.stays, moved._rest = head, stays, rest
        if head is not self.head:
            moved.region = Memo(partial(self.still._carried, head), 128)
        moved.outgrown = (heads := _spread(rest, stays, 2 * MOVED_M)) != self.extent.heads
        if moved.outgrown and not (quick and self.extent.heads[0].shift(pose) < OUTGROWN_M):
            moved.extent, moved.outgrown = Extent(heads, self.still.extent), False
        return moved

    def places(self) -> tuple[HeadModel, ...]:
        """The head now, and at the earlier places that differ most."""
        return _spread(self.head, self.stays, MOVED_M / 2)

    def _whitener(self, bads: frozenset[int]) -> Whitener:
        whitener = make_whitener(self.sensors, bads, self._noise)
        self.head.require_channels(whitener.good)
        return whitener

    def _region(self, name: str, region: Region) -> Dipoles:
        return self.head.region(region, f"regions.{name}")

    def _carried(self, head: HeadModel, name: str, region: Region) -> Dipoles:
        still = self.region(name, region)
        return still if head is self.head else head.carried(still)


def same_head(first: Head, second: Head) -> bool:
    """Whether operators for one of these settings suit the other."""
    return first.model_copy(update=FOR_DISPLAY) == second.model_copy(update=FOR_DISPLAY)


def _spread(now: HeadModel, stays: tuple[Stay, ...], least: float) -> tuple[HeadModel, ...]:
    """`now`, and the earlier places that lie furthest from it and from each other."""
    heads = [now]
    while stays and len(heads) <= EARLIER_PLACES:
        apart = [min(head.shift(stay.head.sensors.pose) for head in heads) for stay in stays]
        if max(apart) < least * len(heads):
            break
        heads.append(stays[int(np.argmax(apart))].head)
    return tuple(heads)
