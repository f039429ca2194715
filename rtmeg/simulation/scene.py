"""The parts of simulated recordings. Signals are (samples, channels), in SI."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.cache import cached
from rtmeg.geometry.coils import Coils
from rtmeg.geometry.head import fit_sphere, sphere_lead
from rtmeg.geometry.sensors import Sensors
from rtmeg.geometry.table import magnetometers

ORIGIN = np.array([0.0, 0.0, 0.04])
SENSOR_NOISE = 0.8
"""In units of the sensors' nominal noise: 80 fT, or 80 fT/cm."""
GENERATOR, LEAD = np.array([-0.08, 0.05, -0.26]), np.array([-0.05, 0.025, -0.15])
"""Where a stimulator's parts lie, from the head's origin: in the left chest and in the neck."""


def scalp_array(axes: int = 1, places: int = 64, sfreq: float = 1000) -> mne.Info:
    """OPMs on a cap 97 mm from `ORIGIN`: radial ones, and with `axes` = 3 tangential ones too."""
    steps = np.arange(places)
    height, turn = 1 - 1.35 * (steps + 0.5) / places, steps * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    radial = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    east = np.column_stack([-np.sin(turn), np.cos(turn), 0 * turn])
    normals = np.vstack([radial, east, np.cross(radial, east)][:axes])
    names = [f"O{number}" for number in range(len(normals))]
    return magnetometers(names, np.tile(ORIGIN + 0.097 * radial, (axes, 1)), normals, sfreq)


def helmet(system: str = "neuromag") -> mne.Info:
    """A vendor's sensors (`neuromag`, `ctf275` or `ctf151`), centred on a head at `ORIGIN`."""
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    pose = np.eye(4)
    pose[:3, 3] = ORIGIN - fit_sphere(np.array([channel["loc"][:3] for channel in info["chs"]]))
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", pose)
    return info


class Currents(NamedTuple):
    """Time courses (samples, k) of current dipoles, with their places and moments (k, 3)."""

    courses: Array
    places: Array
    moments: Array


class Scene:
    """A spherical head in a sensor array whose gains are slightly off.

    Positions are in metres from `origin`. Sizes are RMS in units of the sensors' noise. Time
    courses are periodic, so a scene can be played in a loop.
    """

    def __init__(
        self,
        info: mne.Info,
        seconds: float,
        seed: int = 0,
        origin: Array = ORIGIN,
        gain_error: float = 0.003,
        sfreq: float | None = None,
    ) -> None:
        self.sensors = Sensors(info)
        self.origin = origin
        self.sfreq: float = sfreq or info["sfreq"]
        self.times = np.arange(round(seconds * self.sfreq)) / self.sfreq
        self.rng = np.random.default_rng(seed)
        self.unit = SENSOR_NOISE * self.sensors.noise
        self.gain = 1 + gain_error * self.rng.standard_normal(len(self.sensors))

    @cached_property
    def _coils(self) -> Coils:
        return Coils(self.sensors)

    def size(self, signal: Array) -> float:
        return float(np.sqrt(np.mean((signal / self.unit) ** 2)))

    def sized(self, signal: Array, size: float) -> Array:
        return signal * (size / self.size(signal))

    def noise(self, count: int | None = None) -> Array:
        return self.unit * self.rng.standard_normal((count or len(self.times), len(self.unit)))

    def coloured(self, count: int, density: Callable[[Array], Array]) -> Array:
        """Independent time courses of unit variance, whose power follows `density` of Hz."""
        bins = np.fft.rfftfreq(len(self.times), 1 / self.sfreq)
        shape = np.sqrt(density(np.maximum(bins, 0.08))) * (bins > 0)
        terms = self.rng.standard_normal((count, 2 * len(bins))).view(complex) * shape
        courses = np.fft.irfft(terms, len(self.times))
        return np.asarray((courses / courses.std(1, keepdims=True)).T)

    def uneven_noise(self) -> Array:
        """A real scanner's: different in each channel, rising below 7 Hz, and low-passed."""
        top = 0.3 * self.sfreq
        courses = self.coloured(len(self.unit), lambda f: (1 + 7 / f) / (1 + (f / top) ** 8))
        return np.asarray(courses * self.unit * self.rng.lognormal(0, 0.3, len(self.unit)))

    def rhythms(self, freqs: Array | list[float], width: float = 0.12) -> Array:
        """Independent time courses of unit variance, with spectra of relative `width`."""
        bins = np.fft.rfftfreq(len(self.times), 1 / self.sfreq)
        courses = np.empty((len(self.times), len(freqs)))
        for column, freq in enumerate(freqs):
            shape = 1 / (1 + ((bins - freq) / (width * freq)) ** 4) * (bins > 0)
            course = np.fft.irfft(
                shape * ([1, 1j] @ self.rng.standard_normal((2, len(bins)))), len(self.times)
            )
            courses[:, column] = course / course.std()
        return courses

    def dipoles(
        self, positions: Array | list[list[float]], moments: Array | list[list[float]]
    ) -> Array:
        """The fields (dipoles, channels) of currents with these moments, in A·m."""
        points = self.origin + np.atleast_2d(positions)
        key = [self.sensors.fingerprint, self.origin, points]
        lead = cached(
            "scene", key, lambda: {"lead": sphere_lead(self.sensors, self.origin, points)}
        )
        fields: Array = np.einsum("cnk,nk->nc", lead["lead"], np.atleast_2d(moments)) * self.gain
        return fields

    def magnet(self, position: Array, moment: Array) -> Array:
        """The field (channels,) of a magnetic dipole."""
        field: Array = self._coils.magnetic_dipole(self.origin + position) @ moment * self.gain
        return field

    def cortical(
        self, count: int, inner: float = 0.05, outer: float = 0.072
    ) -> tuple[Array, Array]:
        """Random positions in the upper part of a shell, and tangential unit moments."""
        height, turn = self.rng.uniform(-0.25, 1, count), self.rng.uniform(0, 2 * np.pi, count)
        ring = np.sqrt(1 - height**2)
        radial = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
        moments = np.cross(radial, self.rng.standard_normal((count, 3)))
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        return radial * self.rng.uniform(inner, outer, (count, 1)), moments

    def ongoing(self, size: float = 3.0, count: int = 200, slow: bool = True) -> Currents:
        """Rhythms from 3 to 40 Hz, stronger when slower.

        They ride on `slow` activity of equal power, which falls as 1 / f^1.4.
        """
        freqs = np.exp(self.rng.uniform(np.log(3), np.log(40), count))
        strength = self.rng.lognormal(0, 0.5, count) / freqs**0.25
        places, moments = self.cortical(count)
        moments *= strength[:, None]
        moments *= size / np.sqrt(count) / self.size(self.dipoles(places, moments))
        courses = self.rhythms(freqs, 0.2)
        if slow:
            courses = (courses + self.coloured(count, lambda f: f**-1.4)) / np.sqrt(2)
        return Currents(courses, places, moments)

    def background_parts(self, size: float = 3.0, count: int = 200) -> tuple[Array, Array]:
        """Time courses and fields of those rhythms alone."""
        courses, places, moments = self.ongoing(size, count, slow=False)
        return courses, self.dipoles(places, moments)

    def waking_parts(self, size: float = 3.0, count: int = 200) -> tuple[Array, Array]:
        """The same with the slow activity."""
        courses, places, moments = self.ongoing(size, count)
        return courses, self.dipoles(places, moments)

    def at(self, pose: Array) -> "Scene":
        """The same sensors and random numbers, with the head at another position."""
        moved = copy(self)
        moved.sensors, moved._coils = self.sensors.at(pose), self._coils.at(pose)
        return moved

    def background(self, size: float = 3.0, count: int = 200) -> Array:
        return np.asarray(np.matmul(*self.background_parts(size, count)))

    def implant_parts(self, size: float) -> tuple[Array, Array]:
        """Time courses and fields of two magnetised parts that breathing and the pulse move."""
        courses, fields, step = [], [], 1e-3
        for place in (GENERATOR, LEAD):
            place, moment = place + self.rng.normal(0, 0.008, 3), self.rng.standard_normal(3)
            breath = self.rhythms([0.25], 0.2) * self.rng.normal(0, 1.5e-3, 3)
            courses.append(breath + 3e-4 * self.rhythms([1.15] * 3))
            slopes = np.array(
                [
                    self.magnet(place + d, moment) - self.magnet(place - d, moment)
                    for d in step * np.eye(3)
                ]
            )
            fields.append(slopes)
        course, field = np.hstack(courses), np.vstack(fields)
        return course, field * (size / self.size(course[:: max(1, len(course) // 2000)] @ field))

    def implant(self, size: float) -> Array:
        return np.asarray(np.matmul(*self.implant_parts(size)))

    def pulse_parts(self, size: float, rate: float = 25.0) -> tuple[Array, Array]:
        """Time course (samples, 1) and field of charge-balanced pulses in the neck."""
        since = (self.times * rate + 1e-9) % 1 / rate
        course = np.exp(-since / 1e-3) - 0.35 * np.exp(-since / 4e-3)
        course -= course.mean()
        field = self.magnet(LEAD + self.rng.normal(0, 0.008, 3), self.rng.standard_normal(3))
        return course[:, None] / course.std(), self.sized(field[None], size)

    def pulses(self, size: float, *bursts: tuple[float, float]) -> Array:
        """Pulses of `size` during each (start, stop), in seconds."""
        course, field = self.pulse_parts(size)
        on = np.any([(start <= self.times) & (self.times < stop) for start, stop in bursts], axis=0)
        return np.asarray(course * on[:, None] @ field)

    def raw(self, signal: Array) -> mne.io.RawArray:
        """A scene of MEG channels alone, as MNE's object."""
        return mne.io.RawArray(signal.T, self.sensors.info, verbose="error")
