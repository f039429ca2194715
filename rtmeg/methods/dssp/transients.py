"""Learn the fields of the person's spikes, so that the references can be made blind to them.

A spike is too brief to stand out in a covariance. It is found in the cleaned samples, and what the
references took of it is told from the interference by its time course (docs/gdssp.md, step 5).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from rtmeg.arrays import Array
from rtmeg.core.linalg import inverse_root
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference


class Transient(NamedTuple):
    field: Array
    """At its peak, in SI units."""
    averaged: int
    """How many have been averaged."""


Transients = tuple[Transient, ...]


def fields_of(known: Transients, whitener: Whitener) -> Array:
    """Whitened, (channels, k)."""
    return whitener.fields(np.reshape([each.field for each in known], (-1, len(whitener.noise))).T)


class Searched(NamedTuple):
    """Samples at a low rate, in a `part` of which transients are sought."""

    samples: Array
    whiten: Array
    """(channels, good): it takes them to whitened fields."""
    sfreq: float
    part: slice


def protect(
    measured: Callable[[Array], Interference],
    known: Transients,
    data: Searched,
    whitener: Whitener,
    priors: Priors,
) -> tuple[Interference, Transients]:
    """The references that `measured` gives once `data` have been learnt from, and all known."""
    found = measured(fields_of(known, whitener))
    if not (new := find_transients(data, found, priors)):
        return found, known
    known = remembered(known, new, whitener)
    return measured(fields_of(known, whitener)), known


def find_transients(data: Searched, found: Interference, priors: Priors) -> list[Array]:
    """The whitened fields of those that come from the brain."""
    sharp, broad = (2 * round(s * data.sfreq / 2 - 0.5) + 1 for s in (c.SHARP_S, c.BROAD_S))
    vectors = priors.vectors[:, : min(c.SPIKE_DIRECTIONS, len(priors.values) // 2)]
    if len(data.samples) < max(4 * broad, 4 * vectors.shape[1]) or sharp >= broad:
        return []

    def passed(samples: Array) -> Array:
        return np.asarray(uniform_filter1d(samples, sharp, 0) - uniform_filter1d(samples, broad, 0))

    filters = np.hstack([found.filters, vectors - found.filters @ (found.patterns.T @ vectors)])
    courses = passed(data.samples @ (data.whiten @ filters))
    references, cleaned = np.hsplit(courses, [found.ratios.size])
    power = _distances(cleaned)
    peaks = (power == maximum_filter1d(power, broad)) & (power > c.SPIKE_RATIO * np.median(power))
    peaks[:broad] = peaks[-broad // 2 :] = False
    leak = found.filters.T @ (priors.brain_cov @ found.filters + c.UNEXPLAINED * found.filters)
    rows, usual, fields = np.arange(len(power)), np.mean(references**2, axis=0), []
    for peak in rows[data.part][peaks[data.part]]:
        field = passed(data.samples[peak - broad // 2 : peak + broad // 2 + 1])[broad // 2]
        field = field @ data.whiten - found.patterns @ references[peak]
        near = (abs(rows - peak) > broad // 2) & (abs(rows - peak) < c.AROUND_S * data.sfreq)
        prior = c.LEAK_DOUBT * leak * (field @ field) / len(field)
        if (references[peak] ** 2 > c.CALM * (np.diag(prior) + usual)).any():
            continue  # what is left of interference that has jumped
        noise = references[near].T @ references[near] / near.sum()
        field += found.patterns @ (prior @ np.linalg.solve(prior + noise, references[peak]))
        if _is_brain(field, priors):
            fields.append(field)
    return fields


def _distances(courses: Array) -> Array:
    """Each sample's squared Mahalanobis distance from all but the furthest of them."""
    usual, floor = courses, (1e-9 * np.sum(courses**2) + 1e-300) * np.eye(courses.shape[1])
    for _ in range(2):
        white = courses @ inverse_root(usual.T @ usual + floor)
        power = np.vecdot(white, white)
        usual = courses[power <= c.TRIMMED * np.median(power)]
    return np.asarray(power)


def _is_brain(field: Array, priors: Priors) -> bool:
    """By the guard's likelihood ratio. Noise would make any test of the distance alone fail."""
    own = field @ priors.brain @ field + c.SMOOTHNESS * field @ field
    return bool(own < priors.likelihood_limit * (field @ priors.outside @ field))


def remembered(known: Transients, fields: list[Array], whitener: Whitener) -> Transients:
    """With these whitened `fields`, each averaged into the known one that is like it."""
    kept = list(known)
    for field in fields:
        old = fields_of(tuple(kept), whitener)
        cosines = field @ old / np.linalg.norm(old, axis=0) / np.linalg.norm(field)
        new, count = whitener.patterns(field[:, None])[:, 0], 1
        if len(kept) and abs(cosines[best := int(abs(cosines).argmax())]) > c.SAME_FIELD:
            same = kept.pop(best)
            count = min(same.averaged + 1, c.MOST_AVERAGED)
            new = same.field + (np.sign(cosines[best]) * new - same.field) / count
        elif len(kept) == c.MOST_FIELDS:
            del kept[int(np.argmin(np.sum(old**2, axis=0) * [each.averaged for each in kept]))]
        kept.append(Transient(new, count))
    return tuple(kept)
