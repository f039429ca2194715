"""Interference as a ward has it. Each part is time courses (samples, k) and fields (k, channels).

Positions are in metres from the head's origin, and sizes are RMS in units of the sensors' noise.
"""

from itertools import combinations_with_replacement

import numpy as np

from rtmeg.arrays import Array
from rtmeg.simulation.scene import GENERATOR, LEAD, Scene

Parts = tuple[Array, Array]
HEART = np.array([-0.025, 0.05, -0.3])
TEETH = np.array([[-0.028, 0.055, -0.085], [0.0, 0.08, -0.08], [0.028, 0.055, -0.085]])
BURR_HOLE = np.array([0.034, 0.036, 0.075])
"""Where a deep brain stimulator's wire is coiled, under the scalp."""
MAINS_HZ, HEART_HZ, DBS_HZ = 50, 1.125, 130


def joined(*parts: Parts) -> Parts:
    return np.hstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])


def signal(parts: Parts) -> Array:
    return np.asarray(parts[0] @ parts[1])


def _sized(scene: Scene, parts: Parts, size: float) -> Parts:
    courses, fields = parts[0] - parts[0].mean(0), parts[1]
    return courses, fields * (size / scene.size(courses[:: 1 + len(courses) // 4001] @ fields))


def _beat(scene: Scene, at_s: float, width_s: float) -> Array:
    """One wave in each heartbeat."""
    since = (scene.times * HEART_HZ) % 1 / HEART_HZ
    return np.asarray(np.exp(-(((since - at_s) / width_s) ** 2)))


def room(scene: Scene, size: float = 10.0) -> Parts:
    """Traffic, lifts and the mains from ten places some metres away, and the heart at a tenth."""
    rng, count = scene.rng, 10
    places = rng.standard_normal((count, 3))
    places *= rng.uniform(2, 5, (count, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    fields = [scene.sized(scene.magnet(at, rng.standard_normal(3)), 1) for at in places]
    courses = scene.coloured(count, lambda f: f**-1.7)
    for column, harmonic in (2, 1), (5, 3), (8, 2):
        courses[:, column] = 2**0.5 * np.sin(2 * np.pi * MAINS_HZ * harmonic * scene.times)
    distant = _sized(scene, (courses / 1.5 ** np.arange(count), np.array(fields)), size)
    waves = [_beat(scene, 0.2, 0.012), _beat(scene, 0.225, 0.014), 0.25 * _beat(scene, 0.45, 0.06)]
    heart = np.array([scene.magnet(HEART, rng.standard_normal(3)) for _ in waves])
    return joined(distant, _sized(scene, (np.column_stack(waves), heart), size / 10))


def _moved(scene: Scene, place: Array, path: Array) -> Parts:
    """A magnetised part that follows `path` (samples, 3), to second order."""
    moment, step = scene.rng.standard_normal(3), 1e-3
    axes, courses, fields = step * np.eye(3), [], []

    def at(offset: Array) -> Array:
        return scene.magnet(place + offset, moment)

    for axis, course in zip(axes, path.T / step, strict=True):
        courses.append(course)
        fields.append((at(axis) - at(-axis)) / 2)
    for i, j in combinations_with_replacement(range(3), 2):
        a, b = axes[i] / 2, axes[j] / 2
        courses.append(path[:, i] * path[:, j] / step**2 * (0.5 if i == j else 1))
        fields.append(at(a + b) - at(a - b) - at(b - a) + at(-a - b))
    return np.column_stack(courses), np.array(fields)


def _sway(scene: Scene, breath_m: float, beat_m: float, posture_m: float) -> Array:
    """The path (samples, 3) of a part that breathing, the pulse and posture move."""
    drives = np.column_stack(
        [
            breath_m * scene.rhythms([0.25], 0.2),
            beat_m * _beat(scene, 0.4, 0.09),
            posture_m * scene.coloured(3, lambda f: f**-3.5),
        ]
    )
    return np.asarray(drives @ scene.rng.standard_normal((5, 3)))


def generator(scene: Scene, size: float = 90.0) -> Parts:
    """A vagus nerve stimulator's can in the chest and its lead in the neck."""
    parts = [
        _sized(scene, _moved(scene, place, _sway(scene, 1.5e-3, 6e-4, 8e-4)), 1)
        for place in np.array([GENERATOR, LEAD]) + scene.rng.normal(0, 0.008, (2, 3))
    ]
    return _sized(scene, joined(*parts), size)


def braces(scene: Scene, size: float = 150.0) -> Parts:
    """Three brackets on a jaw that moves, and swings about its hinge."""
    jaw = 1e-3 * scene.coloured(3, lambda f: f**-3 + 0.02 / (1 + (f / 5) ** 6))
    turns = np.eye(3) + 0.4 * scene.rng.standard_normal((len(TEETH), 3, 3))
    parts = [_moved(scene, at, jaw @ turn) for at, turn in zip(TEETH, turns, strict=True)]
    return _sized(scene, joined(*parts), size)


def wire(scene: Scene, size: float = 60.0) -> Parts:
    """A deep brain stimulator's wire, which each heartbeat moves a little."""
    return _sized(scene, _moved(scene, BURR_HOLE, _sway(scene, 1e-4, 3e-4, 1e-4)), size)


def stimulation(scene: Scene, size: float, rate: float, place: Array) -> Parts:
    """Unending pulses from two parts of a lead: the pulse, and its slower recharge."""
    since = (scene.times * rate + 1e-9) % 1 / rate
    courses = np.exp(-since[:, None] / [1e-3, 5e-3]) * [1, -0.2]
    places = place + scene.rng.normal(0, 0.003, (2, 3))
    fields = [scene.sized(scene.magnet(at, scene.rng.standard_normal(3)), 1) for at in places]
    return _sized(scene, (courses, np.array(fields)), size)


def metal(scene: Scene, patient: str) -> tuple[Parts, Parts | None]:
    """What a `patient` (`vns`, `dbs` or `braces`) carries, and the pulses while it stimulates."""
    if patient == "braces":
        return braces(scene), None
    if patient == "dbs":
        return wire(scene), stimulation(scene, 30, DBS_HZ, BURR_HOLE)
    return generator(scene), stimulation(scene, 60, 25, LEAD)
