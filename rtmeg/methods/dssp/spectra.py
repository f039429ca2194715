"""Covariances of a few time courses, band by band."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c


class Bands(NamedTuple):
    covs: Array
    """(bands, k, k). Those of all frequencies would add up to the covariance."""
    counts: Array
    """The independent samples in each band, which may be 0."""


def band_covariances(courses: Array, sfreq: float, edges: Array) -> Bands:
    """Of `courses` (samples, k) between `edges` in Hz.

    The cosine transform needs no taper, which would hide the latest samples.
    """
    terms = scipy.fft.dct(courses, axis=0, norm="ortho") if len(courses) else courses
    return of_terms(terms, band_stops(len(courses), sfreq, edges))


def band_stops(size: int, sfreq: float, edges: Array) -> Array:
    """Where the `edges` lie among the terms of a cosine transform. The mean is in no band."""
    return np.asarray(np.clip(np.round(edges * 2 * size / sfreq).astype(int), min(1, size), size))


def of_terms(terms: Array, stops: Array) -> Bands:
    covs = [terms[a:b].T @ terms[a:b] / max(len(terms), 1) for a, b in pairwise(stops)]
    return Bands(np.array(covs), np.diff(stops))


def is_rhythmic(course: Array, sfreq: float) -> bool:
    """Whether `course` (samples, 1) is active, and mostly in the brain's band."""
    slow, fast = band_covariances(course, sfreq, np.minimum(c.BRAIN_BAND_HZ, sfreq)).covs.ravel()
    return bool(slow > max(c.ACTIVE, fast))
