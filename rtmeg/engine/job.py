"""One refit of the whole tree: a snapshot that can run anywhere, and its result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rtmeg.engine.health import Finding, Health, diagnose
from rtmeg.engine.operator import Upstream
from rtmeg.engine.stages.spatial import Fit, SpatialStage, refit
from rtmeg.engine.tree import Tree, blaming
from rtmeg.engine.window import LEAST_SAMPLES, Window
from rtmeg.errors import RtmegError

log = logging.getLogger(__name__)


class Order(NamedTuple):
    """A spatial stage as it was when the job was made."""

    stage: SpatialStage
    fit: Fit | None
    forgetful: bool
    frozen: bool
    forced: bool
    position: int


@dataclass
class Result:
    job: "Job"
    windows: dict[str, Window]
    health: Health
    bads: frozenset[int]
    fits: dict[str, Fit] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    durations: dict[str, float] = field(default_factory=dict)


class Job:
    """Made between two blocks. Running it changes nothing, so it may be abandoned."""

    def __init__(
        self,
        tree: Tree,
        time: float,
        health: Health,
        failing: dict[int, str],
        *,
        proposal: bool,
        skip_diagnosis: bool = False,
    ) -> None:
        self.tree = tree
        self.time = time
        self.proposal = proposal
        """Whether `tree` is new, so that any failure rejects it."""
        self._skip_diagnosis = skip_diagnosis
        self._health = health
        self._failing = {channel: Finding(reason, time) for channel, reason in failing.items()}
        self._snapshots = {name: tap.snapshot() for name, tap in tree.taps.items()}
        self.orders: dict[str, Order] = {}
        for name, node in tree.nodes.items():
            if isinstance(stage := node.stage, SpatialStage):
                forced = stage.forced or stage.forgetful
                frozen = stage.frozen and not (stage.fit and stage.fit.warming_up)
                order = Order(
                    stage, stage.fit, stage.forgetful, frozen, forced, stage.alarm.position
                )
                self.orders[name] = order

    def run(self, clock: Callable[[], float] = lambda: 0.0) -> Result:
        """Fit every stage that needs it, parents first. `clock` times each one."""
        windows = {
            name: window.extended(blocks, position)
            for name, (window, blocks, position) in self._snapshots.items()
        }
        health = self._diagnose(windows["raw"])
        whitener = self.tree.geometry.whitener(self.tree.marked | frozenset(health.found))
        result = Result(self, windows, health, whitener.bads)
        root = Upstream(whitener, len(whitener), windows["raw"], self.time)
        views = {"raw": root.observed(windows["raw"])}
        for name, node in self.tree.nodes.items():
            upstream = views[node.settings.source]
            if name not in self.orders:
                views[name] = upstream.observed(windows[name]) if name in windows else upstream
                continue
            start = clock()
            fit = self._fit(name, upstream, result)
            result.durations[name] = clock() - start
            views[name] = upstream.below(fit.operator, fit.offset, fit.rank)
        return result

    def _diagnose(self, window: Window) -> Health:
        tree, health = self.tree, self._health
        if window.count < LEAST_SAMPLES or (self._skip_diagnosis and not self._failing):
            return health
        health = replace(health, found={**health.found, **self._failing})
        sensors, search = tree.geometry.sensors, tree.config.input.screen
        return diagnose(window, sensors, self.time, tree.marked, health, search)

    def _fit(self, name: str, upstream: Upstream, result: Result) -> Fit:
        order = self.orders[name]
        fitter, old = order.stage.fitter, order.fit
        if old and old.whitener is upstream.whitener and not order.forced:
            stale = fitter.adaptive or (fitter.uses_lead and old.chain != upstream.chain)
            if order.frozen or not stale:
                return old
        try:
            with blaming(name):
                fit = refit(
                    fitter, upstream, old, old.state if old and not order.forgetful else None
                )
        except Exception as error:
            if self.proposal or old is None:
                raise
            if order.stage.error is None:
                expected = isinstance(error, RtmegError)
                log.warning("refit of '%s' failed: %s", name, error, exc_info=not expected)
            result.errors[name] = str(error) or type(error).__name__
            return old
        # A window that has just been replaced is no reason to give up a good operator.
        if old and fit.warming_up and not old.warming_up and old.whitener is upstream.whitener:
            return old
        result.fits[name] = fit
        return fit
