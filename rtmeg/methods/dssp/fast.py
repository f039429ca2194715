"""Tell muscles from the brain beneath them by their spectrum (docs/gdssp.md, step 3)."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rtmeg.arrays import Array
from rtmeg.core.linalg import inverse_root

MUSCLE_HZ, LOWEST_HZ = 45.0, 2.0
MUSCLE_SHARE = 0.5
SPECTRUM_S = 30.0


class Spectrum(NamedTuple):
    """Two covariances of the same whitened samples: above `MUSCLE_HZ`, and above `LOWEST_HZ`."""

    fast: Array
    whole: Array


def with_samples(old: Spectrum | None, samples: Array, sfreq: float) -> Spectrum:
    terms = scipy.fft.dct(samples.astype(np.float32), axis=0, norm="ortho")
    low, high = (max(1, round(2 * hz * len(terms) / sfreq)) for hz in (LOWEST_HZ, MUSCLE_HZ))
    fast = terms[high:].T.astype(float) @ terms[high:].astype(float)
    whole = fast + terms[low:high].T.astype(float) @ terms[low:high].astype(float)
    if old is None:
        return Spectrum(fast, whole)
    kept = np.exp(-len(samples) / sfreq / SPECTRUM_S)
    return Spectrum(kept * old.fast + fast, kept * old.whole + whole)


def fast_courses(spectrum: Spectrum, filters: Array) -> Array:
    """The combinations (r, k) of the courses behind `filters` (channels, r) that are mostly fast."""
    fast, whole = (filters.T @ each @ filters for each in spectrum)
    root = inverse_root(whole + (1e-12 * np.trace(whole) + 1e-300) * np.eye(len(whole)))
    shares, turn = np.linalg.eigh(root.T @ fast @ root)
    return np.asarray(root @ turn[:, shares > MUSCLE_SHARE])
