"""`dssp`, `bdssp` and `cbdssp`: what the inside and outside of a subspace share in time."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.streams import Auto, Bdssp, Cbdssp, Dssp
from rtmeg.engine import onset
from rtmeg.engine.operator import Chain, Operator, Upstream, through
from rtmeg.engine.schedule import FIRST_S
from rtmeg.engine.stages.base import Context
from rtmeg.engine.stages.spatial import Fit, Fitter
from rtmeg.engine.window import LEAST_SAMPLES
from rtmeg.errors import RtmegError
from rtmeg.geometry.head import Sources
from rtmeg.geometry.noise import Whitener
from rtmeg.methods import beamspace, dssp, guard, memory, smoothing
from rtmeg.methods.linalg import decibels, orthonormal, reject

GAIN_ERROR, REGION_ERROR = 3e-5, 1e-3
"""Share of a source's power that no lead field explains: with gains off by 0.5 %, and in a
region that misses the source by a centimetre or so."""
WATCH_SAMPLES = 400
LOOK_BACK_S = 0.064


@dataclass(frozen=True, eq=False)
class Subspace:
    """The split of the whitened channels' space."""

    values: Array
    vectors: Array
    """The eigenvalues and eigenvectors of the lead field's Gram matrix."""
    size: int
    brain: guard.BrainModel

    @property
    def inside(self) -> Array:
        return self.vectors[:, : self.size]

    @property
    def outside(self) -> Array:
        return self.vectors[:, self.size :]

    def grown(self, cov: Array) -> "Subspace":
        """Large enough for the brain activity in `cov`."""
        return replace(self, size=dssp.needed_dimension(cov, self.values, self.vectors, self.size))


class Subspaces:
    """The subspace of some sources, for whatever bad channels and fixed operators lie above."""

    def __init__(
        self, sources: Sources, dimension: int | Auto, error: float = REGION_ERROR
    ) -> None:
        self._error = error
        self._sources = sources
        self._dimension = dimension
        self._cached = lru_cache(2)(self._compute)

    def __call__(self, upstream: Upstream) -> Subspace:
        # An adaptive operator above is a DSSP, which leaves the fields of sources as they are.
        return self._cached(upstream.whitener, tuple(o for o in upstream.chain if not o.adaptive))

    def _compute(self, whitener: Whitener, chain: Chain) -> Subspace:
        lead = whitener.fields(through(chain, self._sources.lead))
        values, vectors = beamspace.spectrum(lead)
        size = beamspace.dimension(values) if self._dimension == "auto" else self._dimension
        if size > len(values) - 4:
            message = f"{size} leaves no room outside, with {len(values)} good channels. Lower it."
            raise RtmegError(message, "dimension")
        brain = guard.brain_model(lead, self._sources.points, values, vectors, self._error)
        return Subspace(values, vectors, size, brain)


class Past(NamedTuple):
    """What one refit hands to the next."""

    memory: memory.Memory
    time: float
    bads: frozenset[int]


class DsspFitter(Fitter):
    """DSSP with the whole source space, or bDSSP with one region's."""

    adaptive = True

    def __init__(self, settings: Dssp | Bdssp, context: Context) -> None:
        self.layout = context.source
        self._settings = settings
        if isinstance(settings, Dssp):
            sources = context.geometry.head.source_space
            self._memory_s, self._onset, error = settings.memory_s, settings.onset, GAIN_ERROR
        else:
            sources = context.region(settings.region)
            self._memory_s, self._onset, error = 0.0, False, REGION_ERROR
        self._grows = isinstance(settings, Dssp) and settings.dimension == "auto" and settings.guard
        self._subspace = Subspaces(sources, settings.dimension, error)
        # A fixed number of components correlates by chance until there are many more samples.
        fixed = 0 if settings.outside_components == "auto" else settings.outside_components
        self._least = max(round(FIRST_S * self.layout.sfreq), LEAST_SAMPLES, 10 * fixed)

    def fit(self, upstream: Upstream, state: Past | None) -> Fit:
        settings, space, whitener = self._settings, self._subspace(upstream), upstream.whitener
        report: dict[str, Any] = {"dimension": space.size, "rank_removed": 0}
        if upstream.count < min(self._least, upstream.window.length // 2):
            nothing = space.inside[:, :0]
            return Fit(
                Operator.removing(nothing, nothing, whitener, True), upstream.rank, report, True
            )
        if self._grows:
            space = space.grown(upstream.cov)
            report["dimension"] = space.size
        shared = dssp.intersect(
            upstream.cov,
            space.inside,
            space.outside,
            settings.inside_components,
            settings.outside_components,
            settings.threshold,
            settings.form,
        )
        found = dssp.unshrunk(shared, space.inside) if settings.smoothing else shared.patterns
        spared = found[:, :0]
        if settings.guard:
            fast = shared.filters[:0].T  # what bDSSP removes is brain too, so speed says nothing
            if isinstance(settings, Dssp):
                fast = guard.fast_directions(*upstream.coarse(shared.filters))
            found, spared = guard.spare(found, fast, space.brain)
        blind = np.hstack([space.inside, orthonormal(reject(spared, space.inside))])
        smoother = None
        if settings.form == "inside":
            gains, filters = found, shared.filters @ np.linalg.lstsq(shared.patterns, found)[0]
        else:
            known = found
            if self._memory_s:
                state = self._remember(state, found, upstream)
                known = np.hstack([found, whitener.fields(memory.recall(state.memory))])
            # In a window with few samples, the brain's leak is too uneven for the edge.
            edge = shared.edge * (1 + 2 * len(whitener) / upstream.count)
            gains, filters = dssp.canceller(known, blind, edge)
            if settings.smoothing:
                gains, filters, smoother = self._smooth(gains, filters, shared.quiet, upstream)
        operator = Operator.removing(gains, filters, whitener, True)
        report |= removal_report(upstream, gains, filters, shared.cosines)
        report["spared"] = spared.shape[1]
        if self._memory_s:
            report["remembered"] = max(0, gains.shape[1] - found.shape[1])
        watch = None
        if self._onset:
            watch = self._watch(operator, np.hstack([blind, filters]), space, upstream)
        pattern = np.linalg.norm(whitener.patterns(found), axis=1)
        rank = upstream.rank - gains.shape[1]
        return Fit(
            operator, rank, report, state=state, smoother=smoother, watch=watch, pattern=pattern
        )

    def _remember(self, past: Past | None, found: Array, upstream: Upstream) -> Past:
        now, bads = upstream.time, upstream.whitener.bads
        if past is None or not past.bads <= bads:  # patterns say nothing of channels that were bad
            past = Past((), -np.inf, bads)
        duration = min(now - past.time, upstream.count / self.layout.sfreq)
        patterns = upstream.whitener.patterns(found)
        return Past(
            memory.remember(past.memory, patterns, now, duration, self._memory_s), now, bads
        )

    def _smooth(
        self, gains: Array, filters: Array, quiet: Array, upstream: Upstream
    ) -> tuple[Array, Array, smoothing.Smoother | None]:
        octaves = max(1, round(np.log2(LOOK_BACK_S * self.layout.sfreq)))
        references, noise = np.hsplit(
            upstream.recent(np.hstack([filters, quiet])), [gains.shape[1]]
        )
        if not references.size or not noise.size or len(references) < 2**octaves + 30 * octaves:
            return gains, filters, None
        turn = smoothing.decouple(references)
        return (
            gains @ turn,
            filters @ turn,
            smoothing.fit_smoother(references @ turn, noise, octaves),
        )

    def _watch(
        self, operator: Operator, known: Array, space: Subspace, upstream: Upstream
    ) -> onset.Watch:
        whitener = upstream.whitener
        if whitener.mixing is None:
            whiten, basis = (
                whitener.filters(np.ones((len(whitener), 1)))[:, 0],
                np.zeros((len(whitener.noise), known.shape[1])),
            )
            basis[whitener.good] = known
        else:
            whiten, basis = whitener.filters(np.eye(len(whitener))), known
        leak = float(space.brain.leak[space.size])
        watch = onset.Watch(whiten.astype(np.float32), basis.astype(np.float32), np.inf, leak)
        power = watch.powers(operator(upstream.samples(WATCH_SAMPLES)))[0]
        limit = onset.limit_for(power, self.layout.sfreq, len(known) - known.shape[1])
        # Samples to come fit the operator less well than those that it was fitted on, by about
        # one part in the window's count for each fitted direction; four times that is allowed.
        return replace(
            watch, limit=limit * (1 + 4 * (1 + known.shape[1] - space.size) / upstream.count)
        )


def removal_report(
    upstream: Upstream, gains: Array, filters: Array, cosines: Array
) -> dict[str, Any]:
    """What `I - gains @ filters.T` does to the window."""
    seen = upstream.cov @ filters
    before = float(np.trace(upstream.cov))
    after = before - 2 * np.sum(gains * seen) + np.sum((gains.T @ gains) * (filters.T @ seen))
    return {
        "rank_removed": gains.shape[1],
        "cosines": cosines[: dssp.MOST_COMPONENTS].tolist(),
        "power_removed_db": decibels(before, max(after, 1e-15 * before)),
    }


class CbdsspFitter(Fitter):
    """Keeps the intersection instead of removing it (Sekihara et al. 2018, section 6)."""

    adaptive = True

    def __init__(self, settings: Cbdssp, context: Context) -> None:
        self.layout = context.source
        self._threshold = settings.threshold
        self._subspace = Subspaces(context.region(settings.region), settings.dimension)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        space, whitener = self._subspace(upstream), upstream.whitener
        report: dict[str, Any] = {"dimension": space.size}
        if upstream.count < max(LEAST_SAMPLES, FIRST_S * self.layout.sfreq):
            operator = Operator.removing(space.inside, space.inside, whitener, True)
            return Fit(operator, space.outside.shape[1], report, warming_up=True)
        shared = dssp.intersect(
            upstream.cov, space.inside, space.outside, threshold=self._threshold, form="outside"
        )
        reads, writes = whitener.filters(shared.filters), whitener.patterns(shared.patterns).T
        report["cosines"] = shared.cosines.tolist()
        if not len(writes):
            report["warnings"] = ["No component reaches the threshold, so the output is flat."]
        return Fit(Operator(reads, writes, adaptive=True), len(writes), report)
