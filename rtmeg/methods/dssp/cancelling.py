"""The stage of the methods that subtract interference: it spots onsets, and may look ahead."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rtmeg.arrays import Array
from rtmeg.core.block import ONSET, WARMING_UP, SampleBlock
from rtmeg.core.delay import DelayLine
from rtmeg.core.spatial import Applied, Fit, Fitter, SpatialStage
from rtmeg.core.stage import Report
from rtmeg.core.window import FIRST_FIT_S
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp import onset
from rtmeg.methods.dssp.alarms import Change, LeverageTest, jerks
from rtmeg.methods.dssp.relief import Relief
from rtmeg.methods.dssp.tracking import TrackingBasis

AtWork = Callable[[Fit, Sequence[Array]], Applied]
"""Sets a fit to work, given the blocks of input that came just before."""


@dataclass(frozen=True, eq=False)
class CancellingFit(Fit):
    at_work: AtWork | None = None
    """None where the operator is applied as it is."""
    onset_test: onset.OnsetTest | None = None
    leverage_test: LeverageTest | None = None
    tracking: TrackingBasis | None = None
    """With it, the stage removes new interference at once."""
    tensing: bool = False
    """Whether it is only beginning to know some muscles, so that the next should come soon."""
    interference: Array | None = None
    """RMS of what it found in each channel."""


class CancellingStage(SpatialStage):
    """Flags the blocks that hold interference which its fit does not know, and asks for a refit.

    With a `delay` in samples it watches the input as it comes, and cleans it that much later.
    """

    def __init__(self, fitter: Fitter, delay: int = 0) -> None:
        super().__init__(fitter)
        self.hold_s = delay / self.layout.sfreq
        self._line = DelayLine(delay) if delay else None
        self._behind = onset.OnsetDetector(self.layout.sfreq)
        """Watches the output."""
        self._ahead = onset.OnsetDetector(self.layout.sfreq) if delay else self._behind
        self._fit: CancellingFit | None = None
        self._plain_level: Array | None = None
        self._tail: deque[tuple[Array, Array]] = deque()
        """The latest blocks, each as it came and as it went out."""
        self._tail_count = 0
        self._input_change = Change(c.LEVERAGE_MEAN_S, self.layout.sfreq)
        self._output_change = Change(c.SPAN_S, self.layout.sfreq)
        self._alarm = False
        self._relief: Relief | None = None

    @property
    def position(self) -> int:
        return self._ahead.position

    @property
    def urgent(self) -> bool:
        return self._ahead.raised or self._behind.raised

    @property
    def longest_interval_s(self) -> float:
        if self._ahead.surging or (self._fit and self._fit.tensing):
            return FIRST_FIT_S
        return c.LEAKING_INTERVAL_S if self._ahead.leaking else math.inf

    def interference(self) -> Array | None:
        return self._fit.interference if self._fit else None

    def install(self, fit: Fit, position: int) -> None:
        other_bads = self.fit is not None and self.fit.whitener is not fit.whitener
        super().install(fit, position)
        self._fit = fit if isinstance(fit, CancellingFit) else None
        if other_bads or not self._fit or self._fit.tensing:  # the tracker would spare muscles
            self._relief = None
        self._output_change = Change(c.SPAN_S, self.layout.sfreq)
        self._ahead.answered(position, len(self._fade))
        if self._line:
            self._behind.answered(position, len(self._fade))
        self._plain_level = fit.level if fit.offset is None else fit.level - fit.offset

    def process(self, block: SampleBlock) -> SampleBlock | None:
        if not self._line:
            return self._cleaned(block)
        assert self.fit
        out = self.fit.operator(block.data)
        alarm = self._ahead.exceeds(self._test_for(block), out, self._plain_level)
        self._ahead.step(len(out), alarm)
        self._line.add(block)
        return (due := self._line.take()) and self._cleaned(due)

    def flush(self) -> SampleBlock | None:
        held = self._line.take(everything=True) if self._line else None
        return held and self._cleaned(held)

    def report(self) -> Report:
        report, watched = super().report(), self._fit and self._fit.onset_test
        return report.model_copy(update={"onsets": self._ahead.count}) if watched else report

    def _cleaned(self, block: SampleBlock) -> SampleBlock:
        out, relief = super().process(block), self._relief
        assert out
        alarm, basis = self._alarm, self._fit and self._fit.tracking
        if self.frozen or (relief and relief.over):
            relief = None
        elif alarm and basis and self._tail and (not relief or relief.returning):
            relief = Relief(basis, self._tail, self.layout.sfreq, relief.alarmed_s if relief else 0)
        if relief:
            out = out._replace(data=relief(block.data, out.data, alarm))
        self._relief = relief
        self._tail.append((block.data, out.data))
        self._tail_count += len(block.data)
        while self._tail_count - len(self._tail[0][0]) >= c.TAIL_S * self.layout.sfreq:
            self._tail_count -= len(self._tail.popleft()[0])
        return out

    def _test_for(self, block: SampleBlock) -> onset.OnsetTest | None:
        """A filter above that is still settling is no new interference."""
        return None if WARMING_UP in block.flags or not self._fit else self._fit.onset_test

    def _start(self, fit: Fit) -> Applied:
        if isinstance(fit, CancellingFit) and fit.at_work:
            return fit.at_work(fit, [samples for samples, _ in self._tail])
        return Applied(fit)

    def _inspect(self, block: SampleBlock, out: Array) -> frozenset[str]:
        test, fit, detector = self._test_for(block), self._fit, self._behind
        alarm = detector.exceeds(test, out, self._plain_level)
        jerk = False
        if test and fit and fit.tracking:
            change = self._input_change(block.data)
            alarm |= bool(fit.leverage_test and fit.leverage_test(change, detector.power))
            jerk = bool(jerks(self._output_change(out)[None], fit.tracking)[0])
        self._alarm = alarm  # what seems a jerk may be a spike, so it starts no tracker
        return block.flags | {ONSET} if detector.step(len(out), alarm or jerk) else block.flags
