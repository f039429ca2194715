"""DSSP on a recording whose future is known, one segment after another."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from rtmeg.arrays import Array
from rtmeg.batch.warning_log import WarningLog
from rtmeg.core import weighting
from rtmeg.core.carried import smear
from rtmeg.core.linear_map import Chain, LinearMap
from rtmeg.core.window import COARSE_HZ, LEAST_SAMPLES, PIECE
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp import background, level, noncausal, transients
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.alarms import jerks
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.cautions import cautions
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.seen_priors import channel_kinds, priors_for
from rtmeg.methods.dssp.separation import Interference, references, separate
from rtmeg.methods.dssp.tracking import TrackingBasis, tracking_basis
from rtmeg.threads import ahead

SEGMENT_S, OVERLAP_S = 10.0, 2.0
"""Each segment has its own fit, and reaches this far into both neighbours to fade over."""
NEIGHBOURS = 3
"""Segments on either side that enter a fit, with a weight that falls with their distance."""
SMOOTHING_S = 0.008
"""With whole bursts to fit on, pulses need no help from their edges. A low-pass at 55 Hz then
leaves less noise, in which weaker interference shows."""
THRESHOLD = 0.5
"""The least cosine of a component that is removed, as in the `dssp` stream."""

Read = Callable[[int, int], Array]


class Summary(NamedTuple):
    """What fits need of one segment, in whitened units."""

    length: int
    scatter: Array
    """Weighted, without its invalid samples."""
    coarse: Array


class SegmentFit(NamedTuple):
    """What the fit of one segment has found."""

    start: int
    stop: int
    removed: int
    spared: int
    """Components that are stronger than all ongoing activity, and were left in."""
    doubtful: int
    """Those of them that may be interference after all."""
    spared_field: Array
    """Their RMS in each channel, in SI units."""


class Segments:
    """Cleans the `count` samples that `read(start, stop)` gives, in SI units.

    `invalid` are the stretches that no fit may use, and `mean` is that of all the rest. `chain`
    is what the samples have been through. `visit` gives a geometry whose head has also been
    wherever it was between two times.
    """

    def __init__(
        self,
        read: Read,
        count: int,
        sfreq: float,
        invalid: Sequence[tuple[int, int]],
        mean: Array,
        geometry: Geometry,
        whitener: Whitener,
        chain: Chain,
        visit: Callable[[Geometry, float, float], Geometry],
    ) -> None:
        self.warnings = WarningLog()
        self.jerks: list[int] = []
        """The samples at which the output may hold what is left of metal that jerked."""
        self.fits: list[SegmentFit] = []
        self.response: Array = np.eye(len(mean))
        """The matrix that a weak field passes, on average over the segments and frequencies."""
        self._read, self._sfreq, self._invalid, self._mean = read, sfreq, invalid, mean
        self._whitener, self._kinds = whitener, channel_kinds(geometry, whitener)
        self._chain = chain
        self._geometry, self._visit = geometry, visit
        self._priors_of = lru_cache(1)(lambda extent: priors_for(extent, whitener, chain))
        pieces = max(1, round(count / (SEGMENT_S * sfreq)))
        self._edges: list[int] = np.linspace(0, count, pieces + 1).astype(int).tolist()
        self._step = max(1, round(sfreq / COARSE_HZ))
        self._summaries: dict[int, Summary] = {}
        self._independent = weighting.independent_share(
            sfreq, geometry.sensors.lowpass_hz, fast_s=SMOOTHING_S
        )
        self._model: Background | None = None
        self._spikes: transients.Transients = ()
        self._searched = 0

    def __iter__(self) -> Iterator[Array]:
        """The cleaned samples (n, channels), in order."""
        overlap, end = round(OVERLAP_S * self._sfreq), self._edges[-1]
        before: Array | None = None
        coming = enumerate(ahead(self._summarise, range(len(self._edges) - 1)))
        self._summaries = dict(islice(coming, NEIGHBOURS))
        for index, (start, stop) in enumerate(pairwise(self._edges)):
            self._summaries.pop(index - NEIGHBOURS - 1, None)
            self._summaries.update(islice(coming, 1))
            samples = self._read(max(0, start - overlap), min(end, stop + overlap)).astype(float)
            out = self._cleaned(index, samples, before)
            if before is not None:
                # Both ends of a segment's filter are poor, so each gets little weight there.
                share = np.sin(np.linspace(0, np.pi / 2, len(before)))[:, None] ** 2
                out[: len(before)] += (1 - share) * (before - out[: len(before)])
            before = out[-2 * overlap :].copy() if stop < end else None
            yield out if before is None else out[: -len(before)]

    def _cleaned(self, index: int, samples: Array, before: Array | None) -> Array:
        """`before` is what the last segment made of the first of these `samples`."""
        around = range(
            max(0, index - NEIGHBOURS), min(len(self._edges) - 1, index + NEIGHBOURS + 1)
        )
        seconds = [self._edges[each] / self._sfreq for each in (around.start, around.stop)]
        self._geometry = self._visit(self._geometry, *seconds)
        priors = self._priors_of(self._geometry.extent)
        whitener, (found, model) = self._whitener, self._fit(index, around, samples, priors)
        operator = LinearMap.removing(found.patterns, found.filters, whitener)
        out = operator(samples)
        cleaned_mean, lasting = out.mean(0), self._mean - operator(self._mean)
        signal = out[:: 1 + len(out) // c.SPREAD_SAMPLES] - cleaned_mean
        leverage, gain = np.zeros(len(samples)), np.zeros((0, 0))
        if found.ratios.size:
            courses = samples @ whitener.filters(np.hstack([found.filters, found.probes]))
            kept, gain = noncausal.background_in(courses, self._sfreq, found, model, priors)
            excess = noncausal.leverage(courses, self._sfreq, found, seconds[1] - seconds[0])
            kept /= 1 + (c.JERK_BOUND * excess) ** 2
            leverage = excess.max(1)
            out += kept @ whitener.patterns(found.patterns).T
        taken = whitener.patterns(found.patterns) @ (np.eye(len(gain)) - gain.T)
        self.response -= taken @ whitener.filters(found.filters).T / (len(self._edges) - 1)
        offset = lasting if before is None else before.mean(0) - out[: len(before)].mean(0)
        out += level.settled(
            offset, cleaned_mean, lasting, signal, whitener.fields, SEGMENT_S, young=not index
        )
        share = weighting.independent_share(self._sfreq, self._geometry.sensors.lowpass_hz)
        self._note_jerks(
            index, out, leverage, tracking_basis(found, model, priors, whitener, share)
        )
        return out

    def _fit(
        self, index: int, around: range, own: Array, priors: Priors
    ) -> tuple[Interference, Background]:
        parts = [self._summaries[each] for each in around]
        weights, counts = 1 / (abs(np.array(around) - index) + 1.5), [part.length for part in parts]
        count = sum(counts)
        size = len(self._whitener)
        if count < LEAST_SAMPLES:  # all of it is invalid, so there is nothing to remove
            cov = np.eye(size)
        else:
            cov = np.tensordot(weights / (weights @ counts), [part.scatter for part in parts], 1)
        samples = max(count, LEAST_SAMPLES) * self._independent
        model, steps = (
            self._model or background.first_guess(cov, priors),
            0 if self._model else c.FIRST_STEPS,
        )
        decomposed, model = background.fitted(cov, model, priors, self._kinds, samples, steps)
        self._model = model if count >= LEAST_SAMPLES else None

        def courses(filters: Array) -> tuple[Array, float]:
            series = np.vstack([part.coarse @ filters for part in parts])
            return series, self._sfreq / self._step

        def latest(filters: Array) -> tuple[Array, float]:
            return own @ self._whitener.filters(filters), self._sfreq

        moved = partial(smear, self._geometry, self._whitener, self._chain)
        measured = partial(
            references, separate(decomposed, priors, courses, latest), THRESHOLD, moved
        )
        rows, searched = np.vstack([part.coarse for part in parts]), self._searched - around.start
        unsearched = slice(sum(len(part.coarse) for part in parts[:searched]), None)
        data = transients.Searched(rows, np.eye(size), self._sfreq / self._step, unsearched)
        found, self._spikes = transients.protect(
            measured, self._spikes, data, self._whitener, priors
        )
        self._searched = around.stop
        names = [self._geometry.sensors.names[channel] for channel in self._whitener.good]
        texts = cautions(found, model, priors, names, count / self._sfreq)
        self.warnings.note(self._edges[index + 1] / self._sfreq, texts)
        strong = np.sum(found.spared**2, axis=0) > model.brain.sum()
        field = np.linalg.norm(self._whitener.patterns(found.spared[:, strong]), axis=1)
        tally = found.ratios.size, int(strong.sum()), int(np.sum(strong & found.doubtful))
        self.fits.append(SegmentFit(self._edges[index], self._edges[index + 1], *tally, field))
        return found, model

    def _note_jerks(self, index: int, out: Array, leverage: Array, basis: TrackingBasis) -> None:
        """`out` is the cleaned segment with its overlaps, and `leverage` that of each sample."""
        step, (start, stop) = self._step, self._edges[index : index + 2]
        first = max(0, start - round(OVERLAP_S * self._sfreq))
        rows = out[: len(out) - len(out) % step].reshape(-1, step, out.shape[1]).mean(1)
        changes = rows - uniform_filter1d(rows, 1 + round(c.CHANGE_S * self._sfreq / step), 0)
        found = jerks(changes, basis) | noncausal.lone(leverage, self._sfreq)[::step][: len(rows)]
        places = first + step * np.flatnonzero(found) + step // 2
        self.jerks += places[(places >= start) & (places < stop)].tolist()

    def _summarise(self, index: int) -> Summary:
        start, stop = self._edges[index : index + 2]
        first = max(0, start - weighting.reach(self._sfreq))
        whitened = self._whitener.samples(self._read(first, stop) - self._mean)
        past, samples = np.split(whitened, [start - first])
        valid = np.ones(len(samples), bool)
        for begin, end in self._invalid:  # the weighting carries them on for a while
            valid[max(0, begin - start) : max(0, end - first)] = False
        rows = samples[: len(samples) - len(samples) % self._step]
        coarse = rows.reshape(-1, self._step, samples.shape[1]).mean(1)
        weighted, size = weighting.Weighting(past, self._sfreq, SMOOTHING_S), samples.shape[1]
        mean, scatter = valid @ samples / max(1, valid.sum()), np.zeros((size, size))
        step = max(PIECE, weighting.reach(self._sfreq))
        for piece in (slice(at, at + step) for at in range(0, len(samples), step)):
            mixed = weighted(samples[piece])
            mixed += np.sqrt(weighting.SLOW_SHARE) * (samples[piece] - mean)
            mixed[~valid[piece]] = 0
            scatter += mixed.T @ mixed
        return Summary(int(valid.sum()), scatter, coarse)
