"""The change from SI units to units in which all good channels have the same noise."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal
from rtmeg.errors import RtmegError, listing
from rtmeg.geometry.files import reading
from rtmeg.geometry.sensors import Sensors

LOADING = 0.05
"""Stored covariances often lack the directions that projectors removed; this fills them."""


@dataclass(frozen=True, eq=False)
class Whitener:
    """Maps all channels in SI units to the good ones in whitened units, and back."""

    bads: frozenset[int]
    good: Array
    """Indices of the good channels."""
    noise: Array
    """Noise level of every channel."""
    mixing: tuple[Array, Array] | None = None
    """With a noise covariance: the inverse square root of its correlations, and the root."""

    def __len__(self) -> int:
        return len(self.good)

    def fields(self, fields: Array) -> Array:
        """Whiten (channels, ...) to (good, ...)."""
        scaled = (fields[self.good].T / self.noise[self.good]).T
        return scaled if self.mixing is None else np.tensordot(self.mixing[0], scaled, 1)

    def samples(self, samples: Array) -> Array:
        """The same for (n, channels)."""
        scaled: Array = samples.take(self.good, 1)
        scaled /= self.noise[self.good]
        return scaled if self.mixing is None else scaled @ self.mixing[0].T

    def covariance(self, cov: Array) -> Array:
        return self.fields(self.fields(cov).T)

    def patterns(self, white: Array) -> Array:
        """Whitened patterns (good, k) in SI units (channels, k), zero on bad channels."""
        mixed = white if self.mixing is None else self.mixing[1] @ white
        return self._padded(mixed * self.noise[self.good, None])

    @cached_property
    def colour(self) -> Array:
        """The matrix (channels, good) that undoes the whitening."""
        return self.patterns(np.eye(len(self)))

    def filters(self, white: Array) -> Array:
        """Filters on whitened samples (good, k) as filters on SI samples (channels, k)."""
        mixed = white if self.mixing is None else self.mixing[0] @ white
        return self._padded(mixed / self.noise[self.good, None])

    def _padded(self, rows: Array) -> Array:
        full = np.zeros((len(self.noise), rows.shape[1]))
        full[self.good] = rows
        return full


def read_noise(path: Path, sensors: Sensors) -> Array:
    """An MNE covariance in the order of the sensors; channels that it lacks must be bad."""
    with reading(path, "a noise covariance", "head.noise_cov"):
        stored = mne.read_cov(path)
    rows = sensors.rows_in(stored.ch_names)
    data = np.diag(stored.data) if stored.data.ndim == 1 else stored.data
    cov: Array = data[np.ix_(rows, rows)] * np.outer(rows >= 0, rows >= 0)
    return cov


def make_whitener(sensors: Sensors, bads: frozenset[int], cov: Array | None = None) -> Whitener:
    good = np.array([index for index in range(len(sensors)) if index not in bads], int)
    if len(good) < min(4, len(sensors)):
        raise RtmegError("leaves too few good channels. Mark fewer as bad.", "input.bads")
    if cov is None:
        return Whitener(bads, good, sensors.noise)
    noise = np.sqrt(np.diag(cov))
    if missing := [sensors.names[index] for index in good if not noise[index] > 0]:
        message = f"lacks {listing(missing)}. Use one that has them, or add them to input.bads."
        raise RtmegError(message, "head.noise_cov")
    values, vectors = principal(cov[np.ix_(good, good)] / np.outer(noise[good], noise[good]))
    root = np.sqrt(np.maximum(values, LOADING * np.median(values) + 1e-6))
    return Whitener(bads, good, noise, (vectors / root @ vectors.T, vectors * root @ vectors.T))
