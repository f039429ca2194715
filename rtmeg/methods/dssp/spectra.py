"""Covariances of a few time courses, band by band."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from rtmeg.arrays import Array


class Bands(NamedTuple):
    covs: Array
    """(bands, k, k). Those of all frequencies would add up to the covariance."""
    counts: Array
    """The independent samples in each band, which may be 0."""


def band_covariances(courses: Array, sfreq: float, edges: Array) -> Bands:
    """Of `courses` (samples, k) between `edges` in Hz.

    The cosine transform needs no taper, which would hide the latest samples.
    """
    size = len(courses)
    terms = scipy.fft.dct(courses, axis=0, norm="ortho") if size else courses
    stops = np.clip(np.round(edges * 2 * size / sfreq).astype(int), min(1, size), size)
    covs = [terms[a:b].T @ terms[a:b] / max(size, 1) for a, b in pairwise(stops)]
    return Bands(np.array(covs), np.diff(stops))
