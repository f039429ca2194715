"""The engine that the service, `rtmeg process` and the tests all run."""

from collections.abc import Mapping
from typing import Any

from rtmeg.config import Config
from rtmeg.engine.block import INVALID, RECONFIGURED, UNRELIABLE, Block, Layout
from rtmeg.engine.health import Health
from rtmeg.engine.job import Job, Result
from rtmeg.engine.schedule import Schedule
from rtmeg.engine.screen import Screen
from rtmeg.engine.stages.base import Stage
from rtmeg.engine.stages.spatial import SpatialStage
from rtmeg.engine.tree import Tree, build_tree
from rtmeg.errors import NotFoundError, suggest
from rtmeg.geometry.sensors import Sensors

DIAGNOSE_S = 1.0
STRAINED_S = 0.4


class Engine:
    """A tree of streams at work.

    `prepare` and `Job.run` are slow and may run beside the block path. Everything else is quick,
    and its caller must see to it that no two calls overlap.
    """

    def __init__(self, config: Config, sensors: Sensors, sfreq: float) -> None:
        self.sensors = sensors
        self.sfreq = sfreq
        self.position = 0
        self.screen = Screen(sensors.noise, sfreq)
        self.health = Health()
        self.bads: frozenset[int] = frozenset()
        self._schedule = Schedule()
        self._diagnosed = -DIAGNOSE_S
        self._changed: set[str] = set()
        self._durations: dict[str, float] = {}
        self._spatial: list[SpatialStage] = []
        self.tree = build_tree(config, sensors, sfreq)
        self.install(self.propose(self.tree).run())

    @property
    def time(self) -> float:
        """Seconds of input so far."""
        return self.position / self.sfreq

    def process(self, block: Block) -> dict[str, Block]:
        """The next block of every stream, `raw` included."""
        tree = self.tree
        self.position += len(block.data)
        raw, screened = self.screen(block)
        if INVALID not in screened.flags:
            tree.taps["raw"].add(screened.data)
        blocks = {"raw": screened}
        for name, node in tree.nodes.items():
            if (source := blocks.get(node.settings.source)) and (out := node.stage.process(source)):
                if name in self._changed:
                    self._changed.remove(name)
                    out = out._replace(flags=out.flags | {RECONFIGURED})
                if name in tree.taps and not out.flags & UNRELIABLE:
                    tree.taps[name].add(out.data)
                blocks[name] = out
        blocks["raw"] = raw
        return blocks

    def rehearse(self, blocks: Mapping[str, Block]) -> None:
        """Apply the operators to the result of an earlier `process`, and change nothing."""
        if self.health.predictor:
            self.health.predictor.jumps(blocks["raw"].data)
        for node in self.tree.nodes.values():
            if isinstance(node.stage, SpatialStage) and (
                source := blocks.get(node.settings.source)
            ):
                node.stage.rehearse(source.data)

    def due(self) -> Job | None:
        """A refit, if it is time for one. Ask again only after it has ended."""
        now = self.time
        urgent = bool(self.screen.failing) and self._schedule.may_hurry(now)
        forced, interval = False, self.tree.config.refit.interval_s
        for stage in self._spatial:
            forced |= stage.forced or stage.forgetful
            if not stage.frozen:
                urgent |= stage.alarm.raised and self._schedule.may_hurry(now)
                interval = min(interval, STRAINED_S) if stage.alarm.strained else interval
        if not (urgent or forced or self._schedule.periodic(now, interval)):
            return None
        self._schedule.started(now, urgent)
        hasty = urgent and now - self._diagnosed < DIAGNOSE_S
        if not hasty:
            self._diagnosed = now
        job = Job(
            self.tree, now, self.health, self.screen.failing, proposal=False, skip_diagnosis=hasty
        )
        for stage in self._spatial:
            stage.forced = stage.forgetful = False
        return job

    def prepare(self, config: Config) -> Tree:
        """The tree for a changed config. The present one is not touched."""
        return build_tree(config, self.sensors, self.sfreq, self.tree)

    def propose(self, tree: Tree) -> Job:
        """The job whose result, once installed, switches to `tree`."""
        return Job(tree, self.time, self.health, self.screen.failing, proposal=True)

    def install(self, result: Result) -> None:
        """Swap in a job's operators, between two blocks."""
        job = result.job
        if job.proposal:
            self._adopt(job.tree)
        elif job.tree is not self.tree:
            for order in job.orders.values():  # what was asked for is still owed
                order.stage.forced |= order.forced
                order.stage.forgetful |= order.forgetful
            return
        for name, window in result.windows.items():
            self.tree.taps[name].commit(window)
        self.health, self.bads = result.health, result.bads
        self.screen.install(result.health.predictor, result.bads)
        for name, order in job.orders.items():
            stage, old = order.stage, order.fit
            stage.error = result.errors.get(name)
            if not (fit := result.fits.get(name)):
                continue
            other_bads = old is not None and old.whitener is not fit.whitener
            if order.forced or other_bads or not stage.frozen or not old or old.warming_up:
                if stage.frozen and other_bads:
                    self._changed.add(name)
                stage.install(fit, order.position)
                self._durations[name] = result.durations[name]

    def _adopt(self, tree: Tree) -> None:
        for name, node in tree.nodes.items():
            if (old := self.tree.nodes.get(name)) and old is not node:
                node.stage.revision = old.stage.revision + 1
                self._changed.add(name)
                if isinstance(node.stage, SpatialStage) and isinstance(old.stage, SpatialStage):
                    node.stage.frozen = old.stage.frozen
        self.tree = tree
        self.screen.enabled = tree.config.input.screen
        self._changed &= set(tree.nodes)
        self._durations = {k: v for k, v in self._durations.items() if k in tree.nodes}
        stages = [node.stage for node in tree.nodes.values()]
        self._spatial = [stage for stage in stages if isinstance(stage, SpatialStage)]
        self._schedule.restart()

    def stage(self, name: str) -> Stage:
        if name not in self.tree.nodes:
            raise NotFoundError(f"there is no stream '{name}'. {suggest(name, self.tree.nodes)}")
        return self.tree.nodes[name].stage

    def layouts(self) -> dict[str, Layout]:
        nodes = self.tree.nodes
        return {"raw": self.tree.raw} | {name: node.stage.layout for name, node in nodes.items()}

    def bad_channels(self, stream: str = "raw") -> dict[str, str]:
        """The channels of `stream` that are bad, each with the reason."""
        if stream != "raw":
            stages = [self.stage(name) for name in self.tree.config.ancestry(stream)]
            rebuilt = any(isinstance(s, SpatialStage) and s.fitter.rebuilds_bads for s in stages)
            if rebuilt or stages[0].layout.kind != "sensor":
                return {}
        reasons = {channel: finding.reason for channel, finding in self.health.found.items()}
        reasons |= dict.fromkeys(self.tree.marked, "marked")
        reasons |= dict.fromkeys(self.sensors.bads, "sensors file")
        return {self.sensors.names[channel]: reasons[channel] for channel in sorted(reasons)}

    def report(self, name: str) -> dict[str, Any]:
        """The figures of one stream."""
        stage = self.stage(name)
        report = {"method": self.tree.nodes[name].settings.method, "revision": stage.revision}
        if isinstance(stage, SpatialStage) and stage.fit:
            report["operator_age_s"] = self.time - stage.fit.time
            report["refit_duration_s"] = self._durations.get(name)
        return report | stage.report()

    def warnings(self) -> list[str]:
        """Everything that a user should know, in plain words."""
        found = [*self.tree.geometry.head.warnings, *filter(None, [self.health.warning])]
        for name, node in self.tree.nodes.items():
            report = node.stage.report()
            found += [f"Stream '{name}': {warning}" for warning in report.get("warnings", [])]
            if error := report.get("error"):
                found.append(f"Stream '{name}' keeps its last operator, as a refit failed: {error}")
        return found
