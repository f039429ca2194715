"""Which channels are bad, judged on the window at each refit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.window import Window
from rtmeg.geometry.sensors import Sensors
from rtmeg.methods.prediction import Predictor, fit_predictor

NOISY = 8.0
"""A channel is noisy when the others predict it this many times worse than is usual."""
LOOK_BACK_S = 0.5
MOST_BAD = 0.25
"""When a larger share of the channels fails, the fault is the system's and none is dropped."""


class Finding(NamedTuple):
    reason: str
    time: float
    """When the fault was last seen."""


@dataclass(frozen=True, eq=False)
class Health:
    found: Mapping[int, Finding] = field(default_factory=dict)
    predictor: Predictor | None = None
    warning: str | None = None


def diagnose(
    window: Window,
    sensors: Sensors,
    sfreq: float,
    now: float,
    marked: frozenset[int],
    found: Mapping[int, Finding],
    search: bool,
) -> Health:
    """Add to `found`, and drop from it the channels whose fault has left the window."""
    mean, cov = window.statistics
    assert window.recent is not None
    used = np.array([channel not in marked for channel in range(len(mean))])
    predictor = fit_predictor(mean, cov, used, sensors.noise)
    found = {c: f for c, f in found.items() if used[c] and now - f.time <= window.length / sfreq}
    recent = window.recent[-max(8, round(LOOK_BACK_S * sfreq)) :]
    faults: dict[int, str] = {}
    if search:
        if window.count >= 3 * len(mean):
            faults |= dict.fromkeys(_noisy(recent, predictor, sensors, used), "noisy")
        flat = np.flatnonzero(used & (np.ptp(recent, axis=0) == 0)).tolist()
        faults |= dict.fromkeys(flat, "flat or saturated")
    warning = None
    if len({*found, *faults}) > MOST_BAD * len(mean):
        warning = f"{len({*found, *faults})} channels are flat or noisy. Check the acquisition."
    else:
        for channel, reason in faults.items():
            first = found[channel].reason if channel in found else reason
            # While a flat stretch is in the window, a channel that works again looks noisy.
            if reason != "noisy" or first == "noisy":
                found[channel] = Finding(first, now)
    if found:
        used[list(found)] = False
        predictor = fit_predictor(mean, cov, used, sensors.noise)
    return Health(found, predictor, warning)


def _noisy(recent: Array, predictor: Predictor, sensors: Sensors, used: Array) -> list[int]:
    scores = (recent - predictor.mean).astype(np.float32) @ predictor.scores
    level = scores.std(0) * predictor.spread / sensors.noise
    noisy = np.zeros(len(used), bool)
    for kind in set(sensors.types):
        if (peers := used & (np.array(sensors.types) == kind)).any():
            noisy |= peers & (level > max(NOISY * np.median(level[peers]), 0.5))
    return [int(channel) for channel in np.flatnonzero(noisy)]
