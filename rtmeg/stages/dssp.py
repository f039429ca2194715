"""`dssp`: dual signal subspace projection (Sekihara et al. 2016), as a stream."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from rtmeg.arrays import Array
from rtmeg.flow.linear_map import LinearMap
from rtmeg.flow.upstream import Upstream
from rtmeg.methods.dssp import guard, memory, onset
from rtmeg.methods.dssp.intersection import Intersection
from rtmeg.stages.common.base import Context
from rtmeg.stages.common.cancelling import CancellingFit, CancellingStage
from rtmeg.stages.common.intersection import (
    Canceller,
    Components,
    IntersectionFitter,
    IntersectionKeys,
    IntersectionReport,
)
from rtmeg.stages.common.spatial import Fit, spatial_method

ONSET_SAMPLES = 400
"""The usual power of the residual is taken from this many samples: forty spans at 1 kHz."""


class Dssp(IntersectionKeys):
    """Remove interference from outside the brain."""

    method: Literal["dssp"]
    onset: bool = True
    """Watch every block for new interference, flag it and refit at once."""
    memory_s: float = Field(600, ge=0, le=86_400)
    """How long interference is remembered. Set it above the stimulator's off time."""


class DsspReport(IntersectionReport):
    remembered: int | None = None
    """Components that are removed from memory alone."""
    onsets: int | None = None


class DsspState(NamedTuple):
    """What one refit hands to the next."""

    memory: memory.Memory
    time: float
    bads: frozenset[int]


class DsspFitter(IntersectionFitter):
    """The signal subspace is that of the whole source space."""

    remembers = True
    _settings: Dssp

    def __init__(self, settings: Dssp, context: Context) -> None:
        super().__init__(settings, context, None)

    def fit(self, upstream: Upstream, state: DsspState | None) -> Fit:
        settings, space, whitener = self._settings, self._subspace(upstream), upstream.whitener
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
        test = self._onset_test(upstream, found, removal, operator) if settings.onset else None
        return CancellingFit(
            operator,
            upstream.rank - removed,
            DsspReport(**figures),
            state=state,
            smoother=removal.smoother,
            onset_test=test,
            interference=np.linalg.norm(whitener.patterns(found.interference), axis=1),
        )

    def _fast_courses(self, upstream: Upstream, shared: Intersection) -> Array:
        return guard.fast_directions(*upstream.coarse(shared.filters))

    def _remember(self, past: DsspState | None, found: Array, upstream: Upstream) -> DsspState:
        now, bads = upstream.time, upstream.whitener.bads
        if past is None or not past.bads <= bads:  # patterns say nothing of channels that were bad
            past = DsspState((), -np.inf, bads)
        duration = min(now - past.time, upstream.count / self.layout.sfreq)
        patterns = upstream.whitener.patterns(found)
        kept = memory.remember(past.memory, patterns, now, duration, self._settings.memory_s)
        return DsspState(kept, now, bads)

    def _onset_test(
        self, upstream: Upstream, found: Components, removal: Canceller, operator: LinearMap
    ) -> onset.OnsetTest:
        whitener, space = upstream.whitener, found.space
        known = np.hstack([found.protected, removal.filters])
        if whitener.mixing is None:
            whiten = whitener.filters(np.ones((len(whitener), 1)))[:, 0]
            basis = np.zeros((len(whitener.noise), known.shape[1]))
            basis[whitener.good] = known
        else:
            whiten, basis = whitener.filters(np.eye(len(whitener))), known
        leak = float(space.brain.leak[space.size])
        test = onset.OnsetTest(whiten.astype(np.float32), basis.astype(np.float32), np.inf, leak)
        power = test.powers(operator(upstream.samples(ONSET_SAMPLES)))[0]
        limit = onset.limit_for(power, self.layout.sfreq, len(known) - known.shape[1])
        # Samples to come fit the operator less well than those that it was fitted on, by about
        # one part in the window's count for each fitted direction; four times that is allowed.
        return replace(
            test, limit=limit * (1 + 4 * (1 + known.shape[1] - space.size) / upstream.count)
        )


METHOD = spatial_method(Dssp, DsspFitter, DsspReport, stage=CancellingStage, needs_outside=True)
