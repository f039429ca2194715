"""What an operator or a protocol does to a stream. Each action is recorded."""

from typing import Any

from rtmeg.engine.engine import Engine
from rtmeg.engine.provenance import provenance
from rtmeg.errors import ConflictError
from rtmeg.service.outputs import Outputs, recorded_weights
from rtmeg.stages.common.base import Stage
from rtmeg.stages.common.baseline import Baseline, Scorer
from rtmeg.stages.common.spatial import SpatialStage


class Actions:
    """Use it under the service's lock. `details` go into each recorded event."""

    def __init__(self, engine: Engine, outputs: Outputs, **details: Any) -> None:
        self._engine, self._outputs, self._details = engine, outputs, details

    def _note(self, event: str, name: str, **details: Any) -> None:
        self._outputs.note(event, stream=name, **details, **self._details)

    def fitted(self, name: str) -> Stage:
        stage = self._engine.stage(name)
        if not (stage.adaptive or isinstance(stage, SpatialStage)):
            raise ConflictError(f"'{name}' has no operator to fit. Name a stream that adapts.")
        return stage

    def freeze(self, name: str, frozen: bool) -> None:
        stage = self.fitted(name)
        if frozen and not stage.ready:
            raise ConflictError(f"'{name}' is still warming up. Freeze it once it has a fit.")
        stage.frozen = frozen
        self._note(
            "freeze", name, frozen=frozen, weights=recorded_weights(stage) if frozen else None
        )

    def refit(self, name: str, forget: bool) -> None:
        stage = self.fitted(name)
        if forget and not stage.remembers:
            message = f"'{name}' has no memory to clear."
            raise ConflictError(f"{message} Name a stream that remembers interference.")
        stage.forced = True
        stage.forgetful |= forget
        self._note("refit", name, forget=forget)

    def scorer(self, name: str) -> Scorer:
        if (scorer := self._engine.stage(name).scorer) is None:
            raise ConflictError(f"'{name}' takes no baseline. Name an envelope or a power stream.")
        return scorer

    def start_baseline(self, name: str) -> None:
        self.scorer(name).start()
        self._note("baseline", name, action="start")

    def abandon_baseline(self, name: str) -> None:
        self.scorer(name).abandon()
        self._note("baseline", name, action="abandon")

    def stop_baseline(self, name: str) -> None:
        baseline = self.scorer(name).stop(provenance(self._engine.tree, name))
        self._note("baseline", name, action="stop", baseline=baseline.model_dump(mode="json"))

    def load_baseline(self, name: str, baseline: Baseline) -> None:
        self.scorer(name).adopt(baseline, "name")
        self._note("baseline", name, action="load", baseline=baseline.model_dump(mode="json"))
