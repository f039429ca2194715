"""The signals of MEGIN's head position coils, which DSSP would take for interference."""

from functools import cached_property

import mne
import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.files.recording import Reader
from rtmeg.geometry.tracking.chpi import coil_frequencies

HALF_WIDTH_HZ, REACH_S = 2.5, 1.0
"""The band to either side of a coil, and the time that its filter sees to either side of a sample.
It is then flat to 1.5 Hz, which holds a moving head's changes, and shut from 3.5 Hz, short of the
mains' nearest harmonics."""
LOOKS, LOOK_S = 24, 2.0
"""Coils may be on for a part of a recording only, so it is searched in so many places."""
ABOVE, AROUND_HZ = 4.0, 15.0
"""A coil is on where its line has this many times the median power around it."""


def sending(read: Reader, count: int, info: mne.Info, sfreq: float, weights: Array) -> Array:
    """The frequencies of the header's coils, or none if no coil shows in the samples.

    `weights` bring the channels to units of their noise, and are zero for bad ones.
    """
    freqs = coil_frequencies(info)
    freqs = freqs[(freqs > AROUND_HZ) & (freqs < sfreq / 2 - HALF_WIDTH_HZ)]
    size = min(count, round(LOOK_S * sfreq))
    apart = abs(np.fft.rfftfreq(size, 1 / sfreq) - freqs[:, None])
    looks = min(LOOKS, count // size) if len(freqs) else 0
    for start in np.linspace(0, count - size, looks).astype(int):
        samples = (read(start, start + size) * weights).T
        power = scipy.signal.periodogram(samples, window="hann")[1].sum(0)
        if any(power[row.argmin()] > ABOVE * np.median(power[row < AROUND_HZ]) for row in apart):
            return freqs
    return freqs[:0]


class CoilBand:
    """A `Reader` of the narrow bands about `freqs` in the `count` samples of `read`, undelayed."""

    def __init__(self, read: Reader, count: int, sfreq: float, freqs: Array) -> None:
        self._read, self._count, self._sfreq, self._freqs = read, count, sfreq, freqs
        self._reach = round(REACH_S * sfreq)

    @cached_property
    def _kernel(self) -> Array:
        lines = np.sort(self._freqs)
        runs = np.split(lines, 1 + np.flatnonzero(np.diff(lines) <= 2 * HALF_WIDTH_HZ))
        edges = [[run[0] - HALF_WIDTH_HZ, run[-1] + HALF_WIDTH_HZ] for run in runs]
        kernel = scipy.signal.firwin(
            2 * self._reach + 1,
            np.ravel(edges),
            window=("kaiser", 6),
            pass_zero=False,
            scale=False,
            fs=self._sfreq,
        )
        return np.asarray(kernel - kernel.mean())[:, None]

    def __call__(self, start: int, stop: int) -> Array:
        first, last = max(0, start - self._reach), min(self._count, stop + self._reach)
        samples = self._read(first, last).astype(float)
        before = self._continued(samples[::-1], self._reach - (start - first))[::-1]
        padded = np.vstack([before, samples, self._continued(samples, self._reach - (last - stop))])
        return np.asarray(scipy.signal.fftconvolve(padded, self._kernel, "valid", axes=0))

    def _continued(self, samples: Array, count: int) -> Array:
        """What would follow if the coils went on, and all else stayed at its last value."""
        if not count:
            return samples[:0]
        known = samples[-self._reach :]
        times = np.arange(-len(known), count) / self._sfreq
        waves = np.exp(2j * np.pi * np.outer(times, self._freqs)).view(float)
        design = np.hstack([waves, np.vander(times, 2)])[: len(known)]
        taper = np.hanning(len(known) + 2)[1:-1, None]
        fitted = waves @ np.linalg.lstsq(design * taper, known * taper)[0][: waves.shape[1]]
        return np.asarray(fitted[len(known) :] + known[-1] - fitted[len(known) - 1])
