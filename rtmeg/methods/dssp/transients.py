"""Learn the fields of the person's spikes, so that the references can be made blind to them.

A spike is too brief to stand out in a covariance. It is found in the cleaned samples, and what the
references took of it is told from the interference by its time course (docs/gdssp.md, step 5).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from rtmeg.arrays import Array
from rtmeg.core.linalg import inverse_root
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.priors import UNEXPLAINED, Priors
from rtmeg.methods.dssp.separation import Interference

SHARP_S, BROAD_S = 0.03, 0.25
TRIMMED = 2.0
AROUND_S = 1.0
SPIKE_DIRECTIONS, SPIKE_RATIO = 50, 3.0
LEAK_DOUBT = 3.0
CALM = 9.0
SAME_FIELD = 0.85
MOST_FIELDS, MOST_AVERAGED = 16, 20


class Transient(NamedTuple):
    field: Array
    """At its peak, in SI units."""
    count: int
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


def find_transients(data: Searched, found: Interference, priors: Priors) -> list[Array]:
    """The whitened fields of those that come from the brain."""
    sharp, broad = (2 * round(s * data.sfreq / 2 - 0.5) + 1 for s in (SHARP_S, BROAD_S))
    vectors = priors.vectors[:, : min(SPIKE_DIRECTIONS, len(priors.values) // 2)]
    if len(data.samples) < max(4 * broad, 4 * vectors.shape[1]) or sharp >= broad:
        return []

    def passed(samples: Array) -> Array:
        return np.asarray(uniform_filter1d(samples, sharp, 0) - uniform_filter1d(samples, broad, 0))

    filters = np.hstack([found.filters, vectors - found.filters @ (found.patterns.T @ vectors)])
    courses = passed(data.samples @ (data.whiten @ filters))
    references, cleaned = np.hsplit(courses, [found.ratios.size])
    power = _distances(cleaned)
    peaks = (power == maximum_filter1d(power, broad)) & (power > SPIKE_RATIO * np.median(power))
    peaks[:broad] = peaks[-broad // 2 :] = False
    leak = found.filters.T @ (priors.brain_cov @ found.filters + UNEXPLAINED * found.filters)
    rows, fields = np.arange(len(power)), []
    for peak in rows[data.part][peaks[data.part]]:
        field = passed(data.samples[peak - broad // 2 : peak + broad // 2 + 1])[broad // 2]
        field = field @ data.whiten - found.patterns @ references[peak]
        near = (abs(rows - peak) > broad // 2) & (abs(rows - peak) < AROUND_S * data.sfreq)
        prior = LEAK_DOUBT * leak * (field @ field) / len(field)
        if np.max(references[peak] ** 2 / (np.diag(prior) + np.mean(references**2, axis=0)), initial=0) > CALM:
            continue  # what is left of interference that has jumped
        noise = references[near].T @ references[near] / near.sum()
        field += found.patterns @ (prior @ np.linalg.solve(prior + noise, references[peak]))
        if is_brain(field, priors):
            fields.append(field)
    return fields


def _distances(courses: Array) -> Array:
    """Each sample's squared Mahalanobis distance from all but the furthest of them."""
    usual = courses
    for _ in range(2):
        white = courses @ inverse_root(usual.T @ usual + 1e-9 * np.sum(usual**2) * np.eye(usual.shape[1]) + 1e-300)
        power = np.vecdot(white, white)
        usual = courses[power <= TRIMMED * np.median(power)]
    return np.asarray(power)


def is_brain(field: Array, priors: Priors) -> bool:
    own, other, power = field @ priors.brain @ field, field @ priors.outside @ field, field @ field
    return bool(own + 0.6 * power < priors.likelihood_limit * other)



def remembered(known: Transients, fields: list[Array], whitener: Whitener) -> Transients:
    """With these whitened `fields`, each averaged into the known one that is like it."""
    kept = list(known)
    for field in fields:
        old = fields_of(tuple(kept), whitener)
        cosines = field @ old / np.linalg.norm(old, axis=0) / np.linalg.norm(field)
        new, count = whitener.patterns(field[:, None])[:, 0], 1
        if len(kept) and abs(cosines[best := int(abs(cosines).argmax())]) > SAME_FIELD:
            same = kept.pop(best)
            count = min(same.count + 1, MOST_AVERAGED)
            new = same.field + (np.sign(cosines[best]) * new - same.field) / count
        elif len(kept) == MOST_FIELDS:
            del kept[int(np.argmin(np.sum(old**2, axis=0) * [each.count for each in kept]))]
        kept.append(Transient(new, count))
    return tuple(kept)
