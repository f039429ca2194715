"""Whose data, and which settings, a baseline or an operator came from."""

from datetime import timedelta
from typing import Any

import numpy as np
from pydantic import AwareDatetime, BaseModel, FiniteFloat

from rtmeg.errors import listing

SAME_DAY = timedelta(hours=12)
ALIKE = 0.9
"""Two fits of a beamformer on one person's rest correlate better than this."""
SAME_PLACE_M = 0.005
"""The default of `head.limit_mm`."""


class Provenance(BaseModel):
    date: AwareDatetime
    streams: dict[str, dict[str, Any]]
    """The settings of the stream, then of those above it."""
    regions: dict[str, dict[str, Any]]
    head_shape: str
    """A digest of the digitised points, which differ with each person and each digitisation."""
    head_mm: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    """The head's origin in the device frame."""
    operator: list[list[FiniteFloat]] | None = None
    """The weights (regions, channels) of the estimate above, in units of the channels' noise."""

    def differences(self, now: "Provenance", with_operator: bool = True) -> list[str]:
        """Each as a clause."""
        found = []
        if self.head_shape != now.head_shape:
            found.append("with another head shape, so perhaps from another person")
        if abs(now.date - self.date) > SAME_DAY:
            found.append(f"on {self.date.astimezone():%Y-%m-%d}")
        if (apart := np.linalg.norm(np.subtract(self.head_mm, now.head_mm))) > 1e3 * SAME_PLACE_M:
            found.append(f"with the head {apart:.0f} mm away")
        if moved := [n for n, each in now.regions.items() if _differ(each, self.regions.get(n))]:
            found.append(f"with {listing(moved)} elsewhere")
        old, new = (list(each.streams.values()) for each in (self, now))
        if len(old) != len(new) or any(map(_differ, new, old)):
            found.append("with other settings of its streams")
        if (
            with_operator
            and self.operator
            and now.operator
            and not _alike(self.operator, now.operator)
        ):
            found.append("with another beamformer")
        return found


def _differ(new: dict[str, Any], old: dict[str, Any] | None) -> bool:
    """A key that a later release has added does not count."""
    return old is None or any(new[key] != old[key] for key in new.keys() & old.keys())


def _alike(first: list[list[float]], second: list[list[float]]) -> bool:
    if [len(row) for row in first] != [len(row) for row in second]:
        return False
    a, b = np.array(first), np.array(second)
    sizes = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    return bool((abs(np.vecdot(a, b)) >= ALIKE * sizes).all())
