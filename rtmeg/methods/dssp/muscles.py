"""Tell muscles from the brain beneath them by their spectrum (docs/gdssp.md, step 3)."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal
from rtmeg.methods.dssp import constants as c


class Tension(NamedTuple):
    """The scatter of the whitened samples in which muscles were tense, and their count."""

    fast: Array
    """Above `MUSCLE_HZ`."""
    samples: float
    calm: float
    """The fast power in the muscles' fields while they rest."""


def with_samples(old: Tension | None, samples: Array, fields: Array, sfreq: float) -> Tension:
    """`fields` (channels, k) are those in which muscles are strongest."""
    size, channels = max(4, round(c.TENSION_S * sfreq)), samples.shape[1]
    old = old or Tension(np.zeros((channels, channels)), 0, np.inf)
    pieces = samples[len(samples) % size :].reshape(-1, size, channels)
    if not len(pieces):
        return old
    first = max(1, round(2 * c.MUSCLE_HZ * size / sfreq))
    values = np.linalg.svd(scipy.fft.dct(pieces @ fields, axis=1)[:, first:], compute_uv=False)
    powers = np.sum(values[:, min(c.FEW, values.shape[1] // 2) :] ** 2, axis=1)
    calm = min(old.calm * (1 + len(samples) / sfreq / c.RESTING_S), float(np.median(powers)))
    if not len(tense := pieces[powers > c.TENSE * calm]):
        return old._replace(calm=calm)
    fast = scipy.fft.dct(tense, axis=1, norm="ortho")[:, first:].reshape(-1, channels)
    kept = np.exp(-len(tense) * size / sfreq / c.TENSE_S)
    return Tension(
        kept * old.fast + fast.T @ fast,
        kept * old.samples + len(tense) * size,
        calm,
    )


def muscle_patterns(tension: Tension, noise: Array) -> Array:
    """Those of the fast components that stand above the channels' `noise`, at their tense power."""
    levels = np.sqrt(noise)[:, None]
    if not tension.samples:
        return levels[:, :0]
    powers, turn = principal(tension.fast / levels / levels.T / tension.samples)
    chance = (1 + np.sqrt(len(powers) / tension.samples)) ** 2
    strong = powers > c.FAST_EDGE * chance
    return np.asarray(levels * turn[:, strong] * np.sqrt(powers[strong] - chance))


def tensing(before: Tension | None, now: Tension | None) -> bool:
    return bool(now and now.samples > c.TENSING * (before.samples if before else 0))


def band_covariances(seen: Array, edges: Array) -> Array:
    """(bands, r, r) between `edges` in Hz, of muscles with these patterns in the references."""
    shares = np.diff(np.clip(edges, *c.MUSCLE_BAND_HZ)) / np.ptp(c.MUSCLE_BAND_HZ)
    return np.asarray(c.READY_SHARE * shares[:, None, None] * (seen @ seen.T))
