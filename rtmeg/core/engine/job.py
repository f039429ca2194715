"""One refit of the whole tree, and its result."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rtmeg.core.abilities import Trainable, TrainingJob
from rtmeg.core.engine.fitting import Fitted, Fitting
from rtmeg.core.engine.tree import Tree


class Result(NamedTuple):
    job: "Job"
    fitted: Fitted
    trained: dict[str, Any]
    """What the training jobs have returned."""


class Trainee(NamedTuple):
    stage: Trainable
    work: TrainingJob
    revision: int
    asked: bool
    """Whether its outcome is wanted even in a frozen stage."""


class Job:
    """Made between two blocks. Running it changes nothing, so it may be abandoned."""

    def __init__(self, tree: Tree, fitting: Fitting) -> None:
        self.tree, self.fitting = tree, fitting
        self.trainings: dict[str, Trainee] = {}
        for name, node in () if fitting.following or fitting.proposal else tree.nodes.items():
            if isinstance(stage := node.stage, Trainable):
                work, stage.forgetful = stage.training_job(), False  # it forgets at once
                if work:
                    asked = stage.forced or stage.frozen
                    self.trainings[name] = Trainee(stage, work, stage.revision, asked)
                else:
                    stage.forced = False

    def run(self, clock: Callable[[], float] | None = None) -> Result:
        """A `clock` times each stage's fit."""
        return self.finish(self.fitting.run(clock))

    def finish(self, fitted: Fitted) -> Result:
        """The rest of `run`, once the `fitting` has run: the stages that train by themselves."""
        trained = {}
        for name, training in self.trainings.items():
            try:
                trained[name] = training.work(fitted.bads)
            except (ArithmeticError, ValueError) as error:
                fitted.errors[name] = str(error)
        return Result(self, fitted, trained)

    def hand_over(self, trained: dict[str, Any], errors: dict[str, str]) -> None:
        """Between two blocks. A stage that was frozen or loaded meanwhile keeps what it has."""
        for name, (stage, _, revision, asked) in self.trainings.items():
            stage.error = errors.get(name)
            if name not in errors:
                stage.owed = False, False
            wanted = stage.revision == revision and (asked or not stage.frozen)
            if wanted and trained.get(name) is not None:
                stage.trained(trained[name])
