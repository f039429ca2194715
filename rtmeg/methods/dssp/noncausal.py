"""The Wiener filter of `wiener`, for when the future is known too.

It can then work on each narrow band by itself, and so passes the background between the lines of
the mains and of a stimulator as well.
"""

from itertools import pairwise

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp import wiener
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference
from rtmeg.methods.dssp.spectra import of_terms

READ_HZ = (3.0, 45.0)
"""The band of spikes and rhythms. Each of its octaves counts alike in a mean gain."""


def _stops(size: int, sfreq: float, references: int) -> Array:
    step_hz, stops = sfreq / 2 / size, [1]
    while stops[-1] < size:
        freq = stops[-1] * step_hz
        width = min(c.RELATIVE_WIDTH * freq, c.LINE_WIDTH_HZ * max(1, freq / c.LINES_UP_TO_HZ) ** 2)
        stops.append(stops[-1] + int(max(width / step_hz, c.TERMS_EACH * references, 8)))
    return np.array([*stops[: max(1, len(stops) - 2)], size])


def background_in(
    courses: Array, sfreq: float, found: Interference, model: Background, priors: Priors
) -> tuple[Array, Array]:
    """The background (samples, r) in the references, and its mean gain (r, r) in `READ_HZ`.

    `courses` are the samples behind `found.filters` and `found.probes`, side by side.
    """
    count = found.ratios.size
    terms = scipy.fft.dct(courses, axis=0, norm="ortho")
    stops = _stops(len(terms), sfreq, count)
    bands, background = wiener.split(of_terms(terms, stops), found, model, priors)
    gains = np.linalg.solve(background + wiener.interference_spectra(bands, background), background)
    kept = np.zeros((len(terms), count))
    for gain, (start, stop) in zip(gains, pairwise(stops), strict=True):
        kept[start:stop] = terms[start:stop, :count] @ gain
    edges = np.log(np.clip(stops * sfreq / 2 / len(terms), *READ_HZ))
    shares = np.diff(edges) / max(edges[-1] - edges[0], 1e-9)
    return scipy.fft.idct(kept, axis=0, norm="ortho"), np.tensordot(shares, gains, 1)


def leverage(courses: Array, sfreq: float, found: Interference, seconds: float) -> Array:
    """That of each reference (samples, r) over its limit, for a fit on so many `seconds`."""
    references = courses[:, : found.ratios.size]
    quick, slow = (
        uniform_filter1d(references, 1 + 2 * round(span * sfreq / 2), 0)
        for span in (c.LEVERAGE_MEAN_S, c.CHANGE_S)
    )
    limit = max(c.LEAST_LEVERAGE, seconds / c.LEVERAGE_S)
    return np.asarray((quick - slow) ** 2 / found.ratios / limit)


def lone(leverage: Array, sfreq: float) -> Array:
    """Where a `leverage` (samples,) is that of a single jerk, and not of a lasting movement."""
    around = uniform_filter1d(leverage, 1 + round(2 * c.AROUND_S * sfreq))
    return np.asarray(leverage > np.maximum(1 / c.JERK_BOUND, c.LONE * around))
