"""Where a band's power stands out: from the bands beside it, or between two conditions."""

from functools import partial

import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.batch.localize import mapping
from rtmeg.batch.localize.question import Question
from rtmeg.batch.localize.run import Localiser
from rtmeg.batch.localize.search import Answer, SourceSpace
from rtmeg.errors import RtmegError
from rtmeg.methods.beamformers import constraints

BINS = 4
"""The band holds this many of a segment's frequencies, unless the trials are too short."""
LEAST_SEGMENTS = 8
LOADING = 0.1
"""With less, a strong source between the points of the grid would cancel itself."""
CLEAR = 4.5
"""The t from which a peak counts. The best of a whole map reaches about 4 by chance."""


def find_rhythm(run: Localiser, question: Question) -> Answer:
    assert question.band_hz
    low, high = question.band_hz
    if high + (high - low) * (not question.contrast) >= run.sfreq / 2:
        raise RtmegError(f"--band is too high for a rate of {run.sfreq:g} Hz. Lower it.")
    size, band = round(BINS / (high - low) * run.sfreq), f"{low:g} to {high:g} Hz"
    if question.contrast:
        trials = [run.trials(name, question.window_s) for name in question.contrast]
        size = int(min([size, *(np.median(np.diff(each)) for each in trials if each)]))
        first, second = (_coefficients(run, each, size, [(low, high)]) for each in trials)
        a, b = question.contrast
        choices = [(first, second, f"'{a}' over '{b}'"), (second, first, f"'{b}' over '{a}'")]
    else:
        whole, width = [(0, run.n_samples)], high - low
        beside = [(max(low / 2, low - width), 0.999 * low), (1.001 * high, high + width)]
        own, others = (_coefficients(run, whole, size, x) for x in ([(low, high)], beside))
        choices = [(own, others, "over the bands beside it")]
    space = SourceSpace(run.geometry, run.whitener, run.history)
    answers = [_compare(space, *each, band, question.side) for each in choices]
    t, answer = max(answers, key=lambda each: each[0])
    if t < CLEAR:
        message = f"no source stands out from {band} (t = {t:.1f}, and {CLEAR} is needed)."
        raise RtmegError(f"{message} Record for longer, or check the band and the conditions.")
    return answer


def _coefficients(
    run: Localiser, trials: list[tuple[int, int]], size: int, bands: list[tuple[float, float]]
) -> Array:
    """The real and imaginary parts (segments, channels, k) of the tapered spectra in `bands`."""
    freqs = np.fft.rfftfreq(max(size, 1), 1 / run.sfreq)
    kept = np.any([(freqs >= low) & (freqs <= high) for low, high in bands], axis=0)
    starts = [first for start, stop in trials for first in range(start, stop - size + 1, size)]
    starts = [start for start in starts if run.sound(start, start + size)]
    if len(starts) < LEAST_SEGMENTS or not kept.any():
        raise RtmegError(
            f"{len(starts)} sound stretches of {size / run.sfreq:.2g} s are too few or too short "
            "for this band. Record for longer, or widen --band or --window."
        )
    taper = np.hanning(size)
    spectra = (np.fft.rfft(scipy.signal.detrend(run.whitened(s, s + size)) * taper) for s in starts)
    return np.array([np.ascontiguousarray(each[:, kept]).view(float) for each in spectra])


def _compare(
    space: SourceSpace, active: Array, control: Array, what: str, band: str, side: str | None
) -> tuple[float, Answer]:
    flat = [np.hstack(list(each)) for each in (active, control)]
    above, below = (each @ each.T / each.shape[1] for each in flat)
    # Fewer coefficients than channels leave directions that only seem quiet.
    loading = LOADING + len(above) / min(each.shape[1] for each in flat)
    inverse = np.linalg.inv(constraints.loaded(above + below, loading, len(above)))
    scan = partial(mapping.power_ratio, inverse=inverse, active=above, control=below)
    peak, ratios = space.peak(scan, side)
    powers = [np.mean((inverse @ peak.field @ each) ** 2, axis=1) for each in (active, control)]
    # The cube root of a power is nearly normal (Wilson and Hilferty 1931).
    t = float(scipy.stats.ttest_ind(*map(np.cbrt, powers), equal_var=False).statistic)
    evidence = f"Power from {band}, {what}: {10 * np.log10(peak.value):.1f} dB (t = {t:.1f})."
    return t, Answer(peak, space.points, 10 * np.log10(ratios), f"{band}, {what} (dB)", evidence)
