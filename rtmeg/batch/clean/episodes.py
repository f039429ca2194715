"""When DSSP removed more than it always does: in bursts, and in single transients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from rtmeg.arrays import Array
from rtmeg.core import filters
from rtmeg.core.annotations import BURST, TRANSIENT, Annotation
from rtmeg.core.linalg import inverse_root, principal
from rtmeg.files.recording import Reader
from rtmeg.threads import ahead

HIGHPASS_HZ = 3.0
"""Breathing and drift lie below, and the syllables of speech above."""
BIN_S, READ_BINS = 0.02, 200
PIECE_S, MOST_PIECES = 1.0, 90
"""Pieces from all over the recording show what is usual."""
QUIET, ROUNDS = 0.2, 3
"""The quietest share of them is sought in so many rounds, each judged by the last one's choice."""
DIRECTIONS = 40
"""That search needs only the strongest directions of what was removed."""
CREST_S = 2.0
"""Levels are compared with the highest within this time, which holds a heartbeat."""
RISE, LEAST = 4.0, 50.0
"""An episode has this many times the power of such crests. With less than the second, in units of
the cleaned signal's power in the same direction, it would not stand out of the brain's activity."""
PAUSE_S = 1.0
"""A shorter pause, as between a stimulator's pulses, does not end a burst. A shorter stretch is a
transient."""
NEAR_S, AROUND_S = 0.5, 3.0
"""A transient is compared with all that lies between these two times from its peak."""
EDGE = 0.05
"""An episode reaches as far as this share of its usual power, or of a transient's peak."""


class Removal(NamedTuple):
    """A burst or a transient, in seconds from the first sample."""

    start_s: float
    stop_s: float
    peak_s: float
    size: float
    """The RMS over the helmet of what was removed, over the cleaned signal's usual RMS: throughout
    a burst, and at a transient's peak."""


@dataclass(frozen=True)
class Removals:
    bursts: tuple[Removal, ...] = ()
    transients: tuple[Removal, ...] = ()

    def annotations(self) -> list[Annotation]:
        kinds = (BURST, self.bursts), (TRANSIENT, self.transients)
        return [
            Annotation(e.start_s, e.stop_s - e.start_s, text) for text, all in kinds for e in all
        ]


def find_removals(
    before: Reader,
    after: Reader,
    count: int,
    sfreq: float,
    weights: Array,
    invalid: list[Annotation],
) -> Removals:
    """`weights` bring the channels to units of their noise, and are zero for bad ones."""
    good, size = np.flatnonzero(weights), max(1, round(BIN_S * sfreq))
    bin_s, sos = size / sfreq, filters.butterworth(HIGHPASS_HZ, None, 2, sfreq)
    valid = np.ones(count // size, bool)
    for each in invalid:  # the steps at their ends ring for a while
        stop_s = each.onset_s + each.duration_s + NEAR_S
        valid[max(0, int(each.onset_s / bin_s) - 1) : int(stop_s / bin_s)] = False

    def scaled(read: Reader, start: int, stop: int) -> Array:
        return np.asarray(read(start, stop).take(good, 1) * weights[good])

    def removed(start: int, stop: int) -> Array:
        return np.asarray(scaled(before, start, stop) - scaled(after, start, stop))

    length = round(PIECE_S / bin_s)
    firsts = [
        at for at in range(0, len(valid) - length + 1, length) if valid[at : at + length].all()
    ]
    if len(firsts) < 2 * CREST_S / PIECE_S:
        return Removals()
    cov, pieces = np.zeros((len(good), len(good))), []
    for first in firsts[:: -(-len(firsts) // MOST_PIECES)]:
        span = max(0, first - length // 2) * size, (first + length) * size
        rest, gone = (
            filters.Running(sos)(each)[-length * size :].astype(np.float32)
            for each in (scaled(after, *span), removed(*span))
        )
        cov += rest.T @ rest / len(rest)
        pieces.append(_root(gone))
    cov /= len(pieces)
    usual = np.sqrt(np.trace(cov))
    cov += np.eye(len(good)) * np.trace(cov) / len(good) / 100 + 1e-12
    whiteners = np.hstack([inverse_root(cov + each) for each in _quiet_and_all(pieces, cov)])
    running, powers = filters.Running(sos), []
    spans = ((at, min(len(valid), at + READ_BINS)) for at in range(0, len(valid), READ_BINS))
    for gone in ahead(lambda span: running(removed(span[0] * size, span[1] * size)), spans):
        gone = gone.astype(np.float32)
        parts = (*np.hsplit(gone @ whiteners.astype(np.float32), 2), gone)
        powers.append([np.square(x).reshape(-1, size * len(good)).sum(1) / size for x in parts])
    over_quiet, over_all, power = np.hstack(powers) * valid

    def removal(run: Array, peak: int, level: float) -> Removal:
        start_s, stop_s, peak_s = (float(at * bin_s) for at in (run[0], run[-1] + 1, peak + 0.5))
        return Removal(start_s, stop_s, peak_s, float(np.sqrt(level) / usual))

    bursts = _bursts(over_quiet, valid, bin_s)
    return Removals(
        tuple(
            removal(run, run[power[run].argmax()], power[run[0] : run[-1] + 1].mean())
            for run in bursts
        ),
        tuple(
            removal(run, peak, power[peak])
            for peak, run in sorted(_transients([over_quiet, over_all], bin_s).items())
        ),
    )


def _root(samples: Array) -> Array:
    """A few rows whose scatter is nearly the covariance of `samples`."""
    values, vectors = principal(samples.T @ samples / len(samples))
    return np.asarray((vectors * np.sqrt(values)).T[:DIRECTIONS])


def _quiet_and_all(pieces: list[Array], cov: Array) -> tuple[Array, Array]:
    """The covariances of what was removed in the quietest pieces, and in all of them."""
    roots = np.array(pieces, float)

    def mean(chosen: Array) -> Array:
        rows = chosen.reshape(-1, len(cov))
        return np.asarray(rows.T @ rows / len(chosen))

    quiet = whole = mean(roots)
    for _ in range(ROUNDS):
        scores = np.square(roots @ inverse_root(cov + quiet)).sum((1, 2))
        quiet = mean(roots[np.argsort(scores)[: max(3, round(QUIET * len(roots)))]])
    return quiet, whole


def _runs(bins: Array, pause: float) -> list[Array]:
    return np.split(bins, 1 + np.flatnonzero(np.diff(bins) > pause)) if len(bins) else []


def _bursts(level: Array, valid: Array, bin_s: float) -> list[Array]:
    """The loud bins of each."""
    crests = maximum_filter1d(level, round(CREST_S / bin_s))
    limit = max(LEAST, RISE * np.quantile(crests[valid], QUIET / 2))
    runs = _runs(np.flatnonzero(level > limit), PAUSE_S / bin_s)
    trimmed = (run[level[run] >= EDGE * np.median(level[run])] for run in runs)
    return [run for run in trimmed if (run[-1] - run[0]) * bin_s >= PAUSE_S]


def _transients(levels: list[Array], bin_s: float) -> dict[int, Array]:
    """The bins of each that stands out in one of the `levels`, by its peak.

    Between bursts, the level over the quiet pieces shows more. Within them, that over all does.
    """
    near, around = round(NEAR_S / bin_s), round(AROUND_S / bin_s)
    found: dict[int, Array] = {}
    for level in levels:
        highest = level == maximum_filter1d(level, 2 * near + 1)
        for peak in np.flatnonzero(highest & (level > LEAST)).tolist():
            first = max(0, peak - near)
            sides = level[max(0, peak - around) : first], level[peak + near : peak + around]
            usual = np.concatenate(sides).max(initial=0)
            if level[peak] > RISE * usual and all(abs(peak - at) > near for at in found):
                loud = level[first : peak + near] > max(usual, EDGE * level[peak])
                found[peak] = first + np.flatnonzero(loud)
    return found
