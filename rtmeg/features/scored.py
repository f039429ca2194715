"""What the features that take a baseline share."""

from typing import Literal

from rtmeg.config.base import Location
from rtmeg.config.stream import Band
from rtmeg.core.abilities import Keeping
from rtmeg.core.block import Layout
from rtmeg.core.stage import Report, Stage
from rtmeg.core.temporal import TemporalStage
from rtmeg.features.baseline import Scorer, read_baseline


class Scored(Band):
    """Keys of the features that can be published as z-scores."""

    zscore: bool = False
    """Publish z-scores. Until a baseline exists they are 0 and flagged `no_baseline`."""
    baseline: Location | None = None
    """A saved baseline to start with."""


class BaselineReport(Report):
    baseline: Literal["none", "collecting", "ready"]
    baseline_s: float | None = None


class ScoredStage(TemporalStage, Keeping):
    """A feature that takes a baseline."""

    scorer: Scorer

    def keeps(self) -> str | None:
        return "the baseline" if self.scorer.taken else None

    def report(self) -> Report:
        if (collected := self.scorer.collected_s) is not None:
            return BaselineReport(baseline="collecting", baseline_s=collected)
        if self.scorer.baseline is None:
            return BaselineReport(baseline="none")
        return BaselineReport(baseline="ready", baseline_s=self.scorer.baseline.duration_s)


def scorer_of(stage: Stage) -> Scorer | None:
    return stage.scorer if isinstance(stage, ScoredStage) else None


def make_scorer(settings: Scored, source: Layout) -> Scorer:
    scorer = Scorer(
        settings.method, source.channels, settings.band_hz, source.sfreq, settings.zscore
    )
    if settings.baseline:
        scorer.adopt(read_baseline(settings.baseline, "baseline"), "baseline")
        scorer.from_config = True
    return scorer
