"""Which channels are bad, judged on the window at each refit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import best_correlation
from rtmeg.core.window import Window
from rtmeg.geometry.sensors import Sensors
from rtmeg.quality.prediction import Predictor, fit_predictor

NOISY = 8.0
"""A channel is noisy when the others predict it this many times worse than is usual."""
OWN_SHARE = 0.3
"""A noisy channel's errors are at least this share of what it shows, at their own speed."""
OWN_CORRELATION = 0.55
"""Their changes correlate less than this with any sound channel's; cross-talk gives 0.45."""
LOOK_BACK_S = 0.5
"""Faults are judged on this much of the latest data, so that they are found within a refit."""
MODEL_S = 3.0
"""The model of the channels is renewed when it is this old."""
MOST_BAD = 0.25
"""When a larger share of the channels fails, the fault is the system's and none is dropped."""


class Finding(NamedTuple):
    reason: str
    time: float
    """When the fault was last seen."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    found: Mapping[int, Finding] = field(default_factory=dict)
    warning: str | None = None
    predictor: Predictor | None = None
    """Of the good channels, for the screen."""
    examiner: Predictor | None = None
    """Of all channels that are not marked, so that those found bad can be seen to recover."""
    modelled: float = 0.0
    """When the two were fitted."""


def diagnose(
    window: Window,
    sensors: Sensors,
    now: float,
    marked: frozenset[int],
    before: Diagnosis,
    search: bool,
    replaced: Collection[int] = (),
) -> Diagnosis:
    """Add to what was found `before`, and drop the channels whose fault has left the window.

    The channels that the screen has `replaced` for a while look noisy, so it alone judges them.
    """
    assert window.recent is not None
    used = np.array([channel not in marked for channel in range(len(sensors))])
    span = window.length / window.sfreq
    examiner, modelled = before.examiner, before.modelled
    if not (examiner and np.array_equal(examiner.spread > 0, used)) or now - modelled >= min(
        MODEL_S, span / 3, modelled
    ):
        examiner, modelled = fit_predictor(*window.statistics, used, sensors.noise), now
    assert examiner
    found = {c: f for c, f in before.found.items() if used[c] and now - f.time <= span}
    recent = window.recent[-max(8, round(LOOK_BACK_S * window.sfreq)) :]
    faults: dict[int, str] = {}
    if search:
        # An older model would take new interference near a few sensors for their fault.
        if window.count >= 3 * len(used) and modelled == now:
            noisy = _noisy(recent, examiner, sensors, used)
            faults |= {c: "noisy" for c in noisy if c in found or c not in replaced}
        flat = np.flatnonzero(used & (np.ptp(recent, axis=0) == 0)).tolist()
        faults |= dict.fromkeys(flat, "flat or saturated")
    warning = None
    if len({*found, *faults}) > MOST_BAD * len(used):
        warning = f"{len({*found, *faults})} channels are flat or noisy. Check the acquisition."
    else:
        for channel, reason in faults.items():
            first = found[channel].reason if channel in found else reason
            # While a flat stretch is in the window, a channel that works again looks noisy.
            if reason != "noisy" or first == "noisy":
                found[channel] = Finding(first, now)
    used[list(found)] = False
    predictor = before.predictor if modelled < now else examiner
    if not (predictor and np.array_equal(predictor.spread > 0, used)):
        predictor = fit_predictor(*window.statistics, used, sensors.noise)
    return Diagnosis(found, warning, predictor, examiner, modelled)


def _noisy(recent: Array, predictor: Predictor, sensors: Sensors, used: Array) -> list[int]:
    scores = (recent - predictor.mean).astype(np.float32) @ predictor.scores.T
    level = scores.std(0) * predictor.spread / sensors.noise
    odd = np.zeros(len(used), bool)
    for kind in set(sensors.types):
        if (peers := used & (np.array(sensors.types) == kind)).any():
            odd |= peers & (level > max(NOISY * np.median(level[peers]), 0.5))

    def own(channel: int) -> bool:
        """A channel close to metal is hard to predict too, but its errors are not its own."""
        slow = scores[:, channel] * predictor.spread[channel]
        errors, changes = np.diff(slow), np.diff(recent[:, channel])
        if errors.std() < slow.std() / 2:
            if slow.std() <= OWN_SHARE * recent[:, channel].std():
                return False
        elif errors.std() <= OWN_SHARE * changes.std() or errors @ changes < errors @ errors / 2:
            return False  # in the second case, large weights amplify the neighbours' noise
        limit = max(OWN_CORRELATION, 5 / np.sqrt(len(errors)))
        return best_correlation(errors, np.diff(recent[:, used & ~odd], axis=0)) < limit

    return [channel for channel in np.flatnonzero(odd).tolist() if own(channel)]
