"""DSSP with a signal subspace of fixed size, as in the paper (Sekihara et al. 2016)."""

from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.spatial import Fit
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.geometry.model import Geometry
from rtmeg.methods.dssp import guard, memory
from rtmeg.methods.dssp.cancelling import CancellingFit
from rtmeg.methods.dssp.intersection import Intersection
from rtmeg.methods.dssp.intersection_fitter import IntersectionFitter
from rtmeg.methods.dssp.keys import Dssp, DsspReport
from rtmeg.methods.dssp.onset_fit import onset_test

SPEED_S = 10.0
"""Slow components are told from fast ones over this long, which is a few breaths."""


class FixedState(NamedTuple):
    """What one refit hands to the next."""

    memory: memory.Memory
    time: float
    bads: frozenset[int]


class FixedSubspaceFitter(IntersectionFitter):
    """The signal subspace is that of the whole source space."""

    remembers = True
    _settings: Dssp

    def __init__(self, settings: Dssp, context: Context) -> None:
        super().__init__(settings, context, None)

    def fit(self, upstream: Upstream, state: FixedState | None) -> Fit:
        settings, space, whitener = self._settings, self._subspace(upstream), upstream.whitener
        settings.check_window(upstream)
        if waiting := self._waiting(upstream, space):
            return waiting
        if settings.dimension == "auto" and settings.guard:
            space = space.grown(upstream.cov)
        found = self._components(upstream, space)
        known = found.interference
        if settings.memory_s:
            state = self._remember(state, known, upstream)
            known = np.hstack([known, whitener.fields(memory.recall(state.memory))])
        removal = self._canceller(upstream, found, known)
        operator, removed = removal.operator(whitener), removal.gains.shape[1]
        figures = self._report(upstream, found, removal).figures()
        if settings.memory_s:
            figures["remembered"] = max(0, removed - found.interference.shape[1])
        test = None
        if settings.onset:
            basis = np.hstack([found.protected, removal.filters])
            test = onset_test(upstream, operator, basis, space.size, space.brain.leak[space.size])
        return CancellingFit(
            operator,
            upstream.rank - removed,
            DsspReport(**figures),
            state=state,
            at_work=removal.at_work,
            onset_test=test,
            interference=np.linalg.norm(whitener.patterns(found.interference), axis=1),
        )

    def follows(self, old: Geometry, new: Geometry) -> bool:
        return old.extent is not new.extent

    def _fast_courses(self, upstream: Upstream, shared: Intersection) -> Array:
        count = min(upstream.window.length, round(SPEED_S * self.layout.sfreq))
        return guard.fast_directions(*upstream.coarse(shared.filters, count))

    def _remember(self, past: FixedState | None, found: Array, upstream: Upstream) -> FixedState:
        now, bads = upstream.time, upstream.whitener.bads
        if past is None or not past.bads <= bads:  # patterns say nothing of channels that were bad
            past = FixedState((), -np.inf, bads)
        duration = min(now - past.time, upstream.count / self.layout.sfreq)
        patterns = upstream.whitener.patterns(found)
        kept = memory.remember(past.memory, patterns, now, duration, self._settings.memory_s)
        return FixedState(kept, now, bads)
