"""What the features that take a baseline share."""

from typing import Literal

from rtmeg.flow.block import Layout
from rtmeg.settings.base import Location
from rtmeg.settings.stream import Band
from rtmeg.stages.common.base import Report
from rtmeg.stages.common.baseline import Scorer, read_baseline


class Scored(Band):
    """Keys of the features that can be published as z-scores."""

    zscore: bool = False
    """Publish z-scores. Until a baseline exists they are 0 and flagged `no_baseline`."""
    baseline: Location | None = None
    """A saved baseline to start with."""


class BaselineReport(Report):
    baseline: Literal["none", "collecting", "ready"]
    baseline_s: float | None = None


def make_scorer(settings: Scored, source: Layout) -> Scorer:
    scorer = Scorer(
        settings.method, source.channels, settings.band_hz, source.sfreq, settings.zscore
    )
    if settings.baseline:
        scorer.adopt(read_baseline(settings.baseline, "baseline"), "baseline")
        scorer.from_config = True
    return scorer


def baseline_report(scorer: Scorer) -> BaselineReport:
    if (collected := scorer.collected_s) is not None:
        return BaselineReport(baseline="collecting", baseline_s=collected)
    if scorer.baseline is None:
        return BaselineReport(baseline="none")
    return BaselineReport(baseline="ready", baseline_s=scorer.baseline.duration_s)
