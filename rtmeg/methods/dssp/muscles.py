"""Tell muscles from the brain beneath them by their spectrum (docs/gdssp.md, step 3)."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal

MUSCLE_HZ = 45.0
MUSCLE_BAND_HZ, SPECTRAL = (20.0, 200.0), 0.5
PIECE_S = 0.05
FEW = 4
TENSE, TENSE_S = 2.0, 10.0
FAST_EDGE = 1.5
EMPHASIS = 1.0


class Tension(NamedTuple):
    """The scatter of the whitened samples in which muscles were tense, and their count."""

    fast: Array
    """Above `MUSCLE_HZ`."""
    count: float
    calm: float
    """The fast power in the muscles' fields while they rest."""


def with_samples(old: Tension | None, samples: Array, fields: Array, sfreq: float) -> Tension:
    """`fields` (channels, k) are those in which muscles are strongest."""
    size, channels = max(4, round(PIECE_S * sfreq)), samples.shape[1]
    old = old or Tension(np.zeros((channels, channels)), 0, np.inf)
    pieces = samples[len(samples) % size :].reshape(-1, size, channels)
    if not len(pieces):
        return old
    first = max(1, round(2 * MUSCLE_HZ * size / sfreq))
    values = np.linalg.svd(scipy.fft.dct(pieces @ fields, axis=1)[:, first:], compute_uv=False)
    powers = np.sum(values[:, min(FEW, values.shape[1] // 2) :] ** 2, axis=1)
    calm = min(old.calm * (1 + len(samples) / sfreq / 60), float(np.median(powers)))
    if not len(tense := pieces[powers > TENSE * calm]):
        return old._replace(calm=calm)
    fast = scipy.fft.dct(tense, axis=1, norm="ortho")[:, first:].reshape(-1, channels)
    kept = np.exp(-len(tense) * size / sfreq / TENSE_S)
    return Tension(
        kept * old.fast + fast.T @ fast,
        kept * old.count + len(tense) * size,
        calm,
    )


def muscle_patterns(tension: Tension, noise: Array) -> Array:
    """Those of the fast components that stand above the channels' `noise`, at their tense power."""
    levels = np.sqrt(noise)[:, None]
    if not tension.count:
        return levels[:, :0]
    powers, turn = principal(tension.fast / levels / levels.T / tension.count)
    chance = (1 + np.sqrt(len(powers) / tension.count)) ** 2
    strong = powers > FAST_EDGE * chance
    return np.asarray(levels * turn[:, strong] * np.sqrt(EMPHASIS * (powers[strong] - chance)))
