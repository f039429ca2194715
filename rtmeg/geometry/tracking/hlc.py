"""The head's position from CTF's head localisation channels."""

from collections.abc import Sequence
from functools import partial

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.geometry.pose import applied, rigid_fit
from rtmeg.geometry.sensors import normalise
from rtmeg.geometry.tracking.locator import (
    COIL_ERROR_M,
    Locator,
    Measurement,
    UnusableError,
    pose_from_coils,
)
from rtmeg.geometry.tracking.position import Position

CHANNELS = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]
"""x, y and z of the coils at the nasion, the left ear and the right ear."""
_HALF = np.sqrt(0.5)
FROM_DEWAR = np.array([[_HALF, -_HALF, 0, 0], [_HALF, _HALF, 0, 0], [0, 0, 1, 0.19], [0, 0, 0, 1]])
"""CTF's device frame is turned by 45° from MNE's, and lies 19 cm higher."""
UNITS, EARS_M = np.array([1, 1e-2, 1e-3, 1e-6]), 0.15
"""Bridges send metres, or raw counts of a micrometre. The distance between the ears tells which."""


def columns_of(names: Sequence[str]) -> list[int] | None:
    """Where `CHANNELS` are among `names`, if they all are."""
    keys = [normalise(name) for name in names]
    return [keys.index(name) for name in CHANNELS] if set(CHANNELS) <= set(keys) else None


def coil_places(values: Array) -> Array:
    """From the nine channels to (3, 3) in MNE's device frame."""
    places = values.astype(float).reshape(3, 3)
    if not (np.isfinite(places).all() and places.any(1).all() and np.ptp(places, axis=0).any()):
        raise UnusableError("the HLC channels are empty. Switch on continuous head localisation.")
    ears = np.linalg.norm(places[1] - places[2]) + 1e-12
    return applied(FROM_DEWAR, places * UNITS[np.argmin(abs(np.log(UNITS * ears / EARS_M)))])


class HlcLocator(Locator):
    silence = (
        "the input has no channels HLC0011 to HLC0033. On a CTF system, switch on continuous head "
        'localisation; MEGIN\'s need "chpi".'
    )

    def __init__(self, info: mne.Info) -> None:
        kind = FIFF.FIFFV_POINT_CARDINAL
        known = {point["ident"]: point["r"] for point in info["dig"] or () if point["kind"] == kind}
        order = FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_RPA
        self._stated = np.array([known[i] for i in order]) if known.keys() >= set(order) else None
        self._columns: list[int] | None = None
        self._latest: Array | None = None
        self._on_head: Array | None = None

    def attach(self, auxiliary: Layout) -> None:
        self._columns, self._latest = columns_of(auxiliary.channels), None

    def take(self, block: SampleBlock, auxiliary: SampleBlock | None) -> SampleBlock:
        if auxiliary:
            self._latest = auxiliary.data[-1]
        return block

    def measurement(self, now: float, ignored: frozenset[int]) -> Measurement | None:
        if self._columns is None or self._latest is None:
            return None
        return partial(self._measure, self._latest[self._columns], now)

    def _measure(self, values: Array, now: float) -> Position:
        places = coil_places(values)
        on_head = self._first(places) if self._on_head is None else self._on_head
        pose, _, error = pose_from_coils(places, on_head, [0, 1, 2])
        self._on_head = on_head
        return Position(pose, now, error=error)

    def _first(self, places: Array) -> Array:
        """The coils define the head frame: as the sensors file has them, if that is today's."""
        if self._stated is not None and rigid_fit(places, self._stated)[1].max() < COIL_ERROR_M / 2:
            return self._stated
        return applied(mne.transforms.get_ras_to_neuromag_trans(*places), places)
