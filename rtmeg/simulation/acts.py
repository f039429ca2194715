"""What a person does now and then: its timing, and the truth that comes with its field.

Times are in seconds. Like all of a scene's courses, one that passes the end goes on at the start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rtmeg.arrays import Array
from rtmeg.simulation.interference import Parts
from rtmeg.simulation.scene import Scene

Times = Array | Sequence[float]
Spans = Array | Sequence[tuple[float, float]]
SPREAD = 0.5
"""Irregular gaps and lengths stray from their mean by up to this share, so events stay apart."""


@dataclass(frozen=True)
class Act:
    """Time `courses` (samples, k) and `fields` (k, channels), with when and where they arise."""

    courses: Array
    fields: Array
    fields_in: Callable[[Scene], Array]
    """The fields with the head elsewhere: in a scene from `Scene.at`."""
    places: Array
    """(sources, 3), in metres from the head's origin."""
    times: Array = field(default_factory=lambda: np.empty(0))
    """The peak of each event."""
    spells: Array = field(default_factory=lambda: np.empty((0, 2)))
    """The start and stop of each spell; its soft edges lie within them."""

    @property
    def parts(self) -> Parts:
        return self.courses, self.fields

    @property
    def signal(self) -> Array:
        return np.asarray(self.courses @ self.fields)


def _length_s(scene: Scene) -> float:
    return len(scene.times) / scene.sfreq


def _about(scene: Scene, mean: float) -> float:
    return mean * scene.rng.uniform(1 - SPREAD, 1 + SPREAD)


def event_times(scene: Scene, given: Times | None, every_s: float) -> Array:
    """The `given` times, or else irregular ones that fall on samples; at least one of those."""
    length = _length_s(scene)
    if given is not None:
        times = np.asarray(given, float).reshape(-1)
        if not np.all((times >= 0) & (times < length)):
            raise ValueError(f"times must lie within the scene's {length:g} s")
        return times
    if every_s <= 0:
        raise ValueError("every_s must be above 0")
    drawn = [_about(scene, min(every_s, length) / 2)]
    last = min(length, length + drawn[0] - (1 - SPREAD) * every_s)  # also apart across the loop
    while (time := drawn[-1] + _about(scene, every_s)) < last:
        drawn.append(time)
    return np.asarray(scene.times[(np.array(drawn) * scene.sfreq).astype(int)])


def spell_times(scene: Scene, given: Spans | None, spell_s: float, pause_s: float) -> Array:
    """The `given` spells (n, 2), or else irregular ones after a pause; at least one of those."""
    length = _length_s(scene)
    if given is not None:
        spells = np.asarray(given, float).reshape(-1, 2)
        if not np.all((spells[:, 0] >= 0) & (np.diff(spells)[:, 0] > 0) & (spells[:, 1] <= length)):
            raise ValueError(f"spells must start and then stop within the scene's {length:g} s")
        return spells
    if spell_s <= 0 or pause_s < 0:
        raise ValueError("spell_s must be above 0, and pause_s must not be below")
    shrunk = min(1, length / ((1 + SPREAD) * (spell_s + pause_s)))
    drawn: list[tuple[float, float]] = []
    stop = 0.0
    while True:
        start = stop + _about(scene, shrunk * pause_s)
        stop = start + _about(scene, shrunk * spell_s)
        if stop > length:
            return np.array(drawn)
        drawn.append((start, stop))


def gate(scene: Scene, spells: Array, edge_s: float) -> Array:
    """(samples,): 0 outside the `spells`, rising to 1 over their first and last `edge_s`."""
    inside = np.zeros(len(scene.times))
    for start, stop in spells:
        inside = np.maximum(inside, np.minimum(scene.times - start, stop - scene.times))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inside / edge_s, 1)) ** 2)


def waves(scene: Scene, times: Array, shape: Callable[[Array], Array]) -> Array:
    """(samples, events), from the `shape` of one event over the seconds since its peak."""
    length = _length_s(scene)
    return shape((scene.times[:, None] - times + length / 2) % length - length / 2)


def lobe(since: Array, rise_s: float, fall_s: float) -> Array:
    """A smooth wave that peaks at 1 when `since` is 0, and is 0 beyond its rise and its fall."""
    phase = since / np.where(since < 0, rise_s, fall_s)
    return np.asarray((1 + np.cos(np.pi * np.clip(phase, -1, 1))) / 2)
