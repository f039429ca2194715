"""One run of a protocol. Its time is that of the samples, so it waits while none come."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol

import numpy as np
from pydantic import BaseModel, ConfigDict

from rtmeg.config.protocol import BlockKind, Period
from rtmeg.core.abilities import Cued, Refittable
from rtmeg.core.block import NO_BASELINE, NO_MODEL, SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.errors import listing
from rtmeg.features.scored import scorer_of
from rtmeg.live.actions import Actions, Noting
from rtmeg.study.frames import TEXTS, Frame
from rtmeg.study.participant import PageWatch
from rtmeg.study.readiness import cues_before_feedback
from rtmeg.study.sham import Yoke

FRAME_S = 0.008
"""Frames come no closer than those of a screen at 120 Hz."""
HURRY_S, GIVE_UP_S = 2.5, 15.0
"""A decoder trains at the next refit after its last trial, and that takes some seconds at most."""
RunState = Literal["idle", "running", "paused", "ended"]


class Audience(Noting, Protocol):
    """Where the course of a run goes."""

    def mark(self, label: str, timestamp: float) -> None: ...

    def show(self, frame: Frame, fed_s: float | None = None) -> None: ...


class BlockResult(BaseModel):
    """From the participant's own data, also where the feedback was sham."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    block: int
    kind: BlockKind
    seconds: float = 0
    flagged_s: float = 0
    mean: float | None = None
    """Of the rewarded value, over the unflagged time."""
    success_s: float = 0
    """Time for which the value passed its threshold."""
    rewards: int = 0
    pauses: int = 0


class ProtocolRun:
    """Every method runs under the service's lock."""

    def __init__(
        self,
        engine: Engine,
        outputs: Audience,
        actions: Actions,
        warn: Callable[[str], None],
        participant: str,
        yoke: Yoke | None,
    ) -> None:
        settings = engine.tree.config.protocol
        assert settings
        self.settings, self.engine, self.participant = settings, engine, participant
        self.plan, self.results = settings.plan, list[BlockResult]()
        self.state: RunState = "running"
        self.cause: str | None = None
        """Why it has ended: `complete`, or else what cut it short."""
        self.page = PageWatch(settings.sound)
        self.streams = engine.tree.config.ancestry(settings.feedback)
        self.inherited: list[str] = []
        """What it did not learn by itself, such as "the baseline of 'alpha'"."""
        self._outputs, self._actions, self._warn, self._yoke = outputs, actions, warn, yoke
        self._scored = [name for name in self.streams if scorer_of(engine.stage(name))]
        above = {name: engine.stage(name) for name in self.streams[1:]}
        self._learning = {name: s for name, s in above.items() if isinstance(s, Refittable)}
        self._frame, self._interrupted = Frame("running"), False
        self._now = self._fed_s = self._sound_s = self._unshown_s = self._waited_s = 0.0
        self._counted = self._earned = self._averaged = 0

    @property
    def active(self) -> bool:
        return self.state in ("running", "paused")

    @property
    def period(self) -> Period:
        return self.plan[len(self.results) - 1]

    @property
    def remaining_s(self) -> float:
        """Of this block."""
        done = self.results[-1].seconds
        if self.period.kind == "baseline" and self._scored:
            done = min(self._actions.scorer(name).collected_s or 0 for name in self._scored)
        return max(0, self.period.duration_s - done)

    def prepare(self, stranger: bool) -> None:
        """What the plan teaches, it teaches anew. A `stranger` starts without the last baseline."""
        kinds = [period.kind for period in self.plan if period.kind != "rest"]
        for each in self.streams[1:]:
            stage = self.engine.stage(each)
            if isinstance(stage, Cued) and stage.cued_by(cues_before_feedback(self.plan)):
                self._actions.reset(each)
            elif "baseline" in kinds and each in self._actions.frozen:
                self._actions.freeze(each, False)
            if isinstance(stage, Refittable) and stage.frozen:
                self.inherited.append(f"the frozen '{each}'")
            if (scorer := scorer_of(stage)) and scorer.baseline:
                if kinds[:1] != ["baseline"]:
                    self.inherited += [f"the baseline of '{each}'"] * scorer.zscore
                elif stranger and not scorer.from_config:
                    self._actions.clear_baseline(each)

    def begin(self, timestamp: float) -> None:
        """After `prepare`."""
        self._now, name = timestamp, self.settings.feedback
        self._reset_reward()
        layout, source = self.engine.stage(name).layout, self.engine.node(name).settings.source
        scorer = scorer_of(self.engine.stage(source))
        self._announce(
            "start",
            participant=self.participant,
            sham=self._yoke is not None,
            delay_s=layout.delay_s + self.engine.held_s(name),
            unit="z" if scorer and scorer.zscore else layout.units[0],
        )
        self._next()

    def _reset_reward(self) -> None:
        self._actions.reset(self.settings.feedback)
        self._counted = 0

    def step(self, blocks: Mapping[str, SampleBlock]) -> None:
        if not (self.active and (block := blocks.get(self.settings.feedback))):
            return
        self._now, new = float(block.timestamps[-1]), int(block.data[-1, 4]) - self._counted
        self._counted += new
        if self.state == "paused":
            return
        seconds = len(block.data) / self.engine.stage(self.settings.feedback).layout.sfreq
        if self.period.kind == "feedback" and NO_MODEL in block.flags:
            self._await_model(seconds)
            return
        self._tally(block, seconds, new)
        self._unshown_s += seconds
        over = self.remaining_s < 1e-6
        if self.period.kind == "feedback":
            self._fed_s, self._earned = self._fed_s + seconds, self._earned + new
            self._sound_s += 0 if block.flags else seconds
            if over or self._unshown_s >= FRAME_S:
                self._feed_back(block)
        if over:
            self._close_block(True)
            self._next()

    def _await_model(self, seconds: float) -> None:
        """The block's clock stands. Where trials were spoilt, the sound ones have to do."""
        before, self._waited_s = self._waited_s, self._waited_s + seconds
        untrained = [name for name, stage in self._learning.items() if not stage.ready]
        if not before:
            self._outputs.show(self._frame._replace(held=True, timestamp=self._now))
        for name in untrained if before < HURRY_S <= self._waited_s else ():
            self._actions.refit(name, False)
        if self._waited_s >= GIVE_UP_S and untrained:
            self._warn(
                f"The run is paused, as {listing(untrained)} has too few unflagged trials for a "
                "model. End it, and run it again."
            )
            self.pause()

    def _tally(self, block: SampleBlock, seconds: float, rewards: int) -> None:
        result = self.results[-1]
        result.seconds += seconds
        # A baseline or a model that is still to come says nothing of the data.
        result.flagged_s += seconds * bool(block.flags - {NO_BASELINE, NO_MODEL})
        if block.flags:
            return
        value, _, _, success, _ = np.mean(block.data, axis=0).tolist()
        self._averaged, mean = self._averaged + len(block.data), result.mean or 0
        result.mean = mean + len(block.data) / self._averaged * (value - mean)
        if result.kind == "feedback":
            result.success_s += seconds * success
            result.rewards += rewards

    def _feed_back(self, block: SampleBlock) -> None:
        """Sham holds at the participant's own artifacts too, or a blink would give it away."""
        frame = self._frame._replace(held=bool(block.flags), timestamp=self._now)
        if not block.flags:
            own = float(block.data[-1, 2]), bool(block.data[-1, 3]), self._earned
            level, success, rewards = self._yoke.at(self._sound_s) if self._yoke else own
            frame = frame._replace(level=level, success=success, rewards=rewards)
        self._frame, self._unshown_s = frame, 0
        self._outputs.show(frame, self._fed_s)

    def _next(self) -> None:
        if len(self.results) == len(self.plan):
            self._finish("complete")
            return
        period = self.plan[len(self.results)]
        self.results.append(BlockResult(block=len(self.results) + 1, kind=period.kind))
        self._averaged = 0
        self._mark(f"protocol/block/{len(self.results)}/{period.kind}")
        if period.marker:
            self._mark(period.marker)
        self._enter()

    def _enter(self) -> None:
        period, self._waited_s = self.period, 0
        for name in self._scored if period.kind == "baseline" else ():
            self._actions.start_baseline(name)
        if period.kind == "feedback" or (period.kind == "rest" and period.marker):
            self._freeze_chain()
        self._hold_threshold(period.kind != "feedback")
        text = period.text or TEXTS[period.kind]
        self._show(kind=period.kind, text=text, block=len(self.results), level=0.5, success=False)

    def _close_block(self, whole: bool) -> None:
        if self.period.kind == "baseline":
            self._leave_baseline(whole)
        self._outputs.note("protocol", action="block", **self.results[-1].model_dump())

    def _leave_baseline(self, whole: bool) -> None:
        if whole:
            self._freeze_chain()
            self._reset_reward()  # its threshold was in the old baseline's units
        for name in self._scored:
            if self._actions.scorer(name).collected_s is not None:
                self._actions.stop_baseline(name) if whole else self._actions.abandon_baseline(name)

    def _freeze_chain(self) -> None:
        """So that the gain stays that of the baseline. Cleaning goes on adapting."""
        for name, stage in self._learning.items():
            if (
                stage.adaptive
                and stage.ready
                and stage.layout.kind != "sensor"
                and not stage.frozen
            ):
                self._actions.freeze(name, True)

    def _hold_threshold(self, held: bool) -> None:
        if self._actions.fitted(self.settings.feedback).frozen != held:
            self._actions.freeze(self.settings.feedback, held)

    def pause(self) -> None:
        """A baseline begins anew afterwards, and so does a trial that is cut short."""
        self.state = "paused"
        self.results[-1].pauses += 1
        stages = self._learning.values()
        self._interrupted = any(isinstance(each, Cued) and each.in_trial for each in stages)
        if self.period.kind == "baseline":
            self._leave_baseline(False)
        self._hold_threshold(True)
        self._announce("pause")
        self._show(kind="", text="Paused.")

    def resume(self) -> None:
        self.state = "running"
        self._announce("resume")
        cued = self._last_cue() if self._interrupted else None
        if cued is None:
            self._enter()
            return
        pauses = sum(each.pauses for each in self.results[cued:])
        del self.results[cued:]
        self._next()
        self.results[-1].pauses = pauses

    def _last_cue(self) -> int | None:
        """The index of the block that began the present trial, if nothing but rest lies between."""
        for index in reversed(range(len(self.results))):
            if self.plan[index].kind != "rest":
                break
            if self.plan[index].marker:
                return index
        return None

    def end(self, cause: str = "ended by the operator") -> None:
        self._close_block(False)
        self._finish(cause)

    def _finish(self, cause: str) -> None:
        self.state, self.cause = "ended", cause
        self._hold_threshold(False)
        self._announce("end", cause=cause)
        self._show(kind="", text="This run is over. Thank you.")

    def _show(self, **changes: Any) -> None:
        self._frame = self._frame._replace(
            state=self.state, held=False, timestamp=self._now, **changes
        )
        self._outputs.show(self._frame)

    def _announce(self, action: str, **details: Any) -> None:
        self._outputs.note("protocol", action=action, **details)
        self._mark(f"protocol/{action}")

    def _mark(self, label: str) -> None:
        """At the next sample, which is the first that it bears on."""
        timestamp = self._now + 1 / self.engine.sfreq
        self._outputs.mark(label, timestamp)
        self.engine.mark(label, timestamp)
