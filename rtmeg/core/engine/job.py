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


class Job:
    """Made between two blocks. Running it changes nothing, so it may be abandoned."""

    def __init__(self, tree: Tree, fitting: Fitting) -> None:
        self.tree, self.fitting = tree, fitting
        self.trainings: dict[str, tuple[Trainable, TrainingJob]] = {}
        for name, node in () if fitting.following or fitting.proposal else tree.nodes.items():
            if isinstance(stage := node.stage, Trainable) and (training := stage.training_job()):
                self.trainings[name] = stage, training

    def run(self, clock: Callable[[], float] | None = None) -> Result:
        """A `clock` times each stage's fit."""
        return self.finish(self.fitting.run(clock))

    def finish(self, fitted: Fitted) -> Result:
        """The rest of `run`, once the `fitting` has run: the stages that train by themselves."""
        trained = {}
        for name, (_, training) in self.trainings.items():
            try:
                trained[name] = training(fitted.bads)
            except (ArithmeticError, ValueError) as error:
                fitted.errors[name] = str(error)
        return Result(self, fitted, trained)
