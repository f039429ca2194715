"""Which refit is due, and the requests that it takes on."""

import math
from collections.abc import Callable

from rtmeg.config.sections import Refit
from rtmeg.core.abilities import Refittable
from rtmeg.core.engine.job import Job
from rtmeg.core.engine.schedule import Schedule
from rtmeg.core.engine.tree import Tree
from rtmeg.core.spatial import SpatialStage

DIAGNOSE_S = 1.0
"""Urgent refits skip the search for bad channels if the last one is more recent than this."""
KEEP_S = 10.0
"""Fits this far apart clean steady interference nearly as well as fits at each refit."""


def _keep_s(settings: Refit) -> float:
    """Whoever has shortened the interval wants the operators to follow the data that closely."""
    usual = KEEP_S if settings.interval_s >= Refit.model_fields["interval_s"].default else 0.0
    return min(usual if settings.keep_s is None else settings.keep_s, settings.window_s)


class Planner:
    """Weighs what the stages, the screen and the head ask for against the `Schedule`."""

    def __init__(self) -> None:
        self._schedule = Schedule()
        self._diagnosed = -DIAGNOSE_S
        self._spatial: list[SpatialStage] = []
        self._refittable: list[Refittable] = []

    def adopt(self, tree: Tree) -> None:
        stages = [node.stage for node in tree.nodes.values()]
        self._spatial = [stage for stage in stages if isinstance(stage, SpatialStage)]
        self._refittable = [stage for stage in stages if isinstance(stage, Refittable)]
        self._schedule.restart()

    def due(
        self, tree: Tree, now: float, failing: bool, behind: bool, make: Callable[..., Job]
    ) -> Job | None:
        """`failing` is said of a channel, and `behind` of operators whose head has moved."""
        alarmed = failing
        forced = any(each.forced or each.forgetful for each in self._refittable)
        settings, wanted_s = tree.config.refit, math.inf
        for stage in self._spatial:
            if not stage.frozen:
                alarmed |= stage.urgent
                wanted_s = min(wanted_s, stage.longest_interval_s)
        urgent = alarmed and self._schedule.may_hurry(now)
        interval = min(settings.interval_s, wanted_s)
        if not (urgent or forced or self._schedule.periodic(now, interval)):
            follow = behind and self._schedule.may_follow(now)
            if follow or any(queue.full for queue in tree.queues.values()):
                return make(tree, following=True)
            return None
        self._schedule.started(now, urgent)
        hasty = urgent and now - self._diagnosed < DIAGNOSE_S
        if not hasty:
            self._diagnosed = now
        self.owe()
        if alarmed or forced or wanted_s < math.inf:
            self._schedule.disturbed(now)
        keep_s = min(_keep_s(settings), self._schedule.patience_s(now))
        job = make(tree, skip_diagnosis=hasty, keep_s=keep_s)
        for each in self._refittable:
            each.owed, each.forced, each.forgetful = (each.forced, each.forgetful), False, False
        return job

    def owe(self) -> None:
        """Raise the requests again that no refit has met."""
        for each in self._refittable:
            each.owe()
