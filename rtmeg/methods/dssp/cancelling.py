"""The stage of the methods that subtract interference: it spots onsets, and may look ahead."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from rtmeg.arrays import Array
from rtmeg.core.block import ONSET, WARMING_UP, SampleBlock
from rtmeg.core.delay import DelayLine
from rtmeg.core.spatial import FADE_S, Applied, Fit, Fitter, SpatialStage
from rtmeg.core.stage import Report
from rtmeg.core.window import FIRST_FIT_S
from rtmeg.methods.dssp import onset
from rtmeg.methods.dssp.relief import LeverageDetector, LeverageTest, Relief
from rtmeg.methods.dssp.tracking import TrackingBasis

TAIL_S = 0.37
"""Input that is kept for a new fit's history: the longest that any looks back, at any rate."""
LEAKING_INTERVAL_S = 0.4
"""While a strong brain source leaks outside, refits come this often, for the guard to see it."""

AtWork = Callable[[Fit, Sequence[Array]], Applied]
"""Sets a fit to work, given the blocks of input that came just before."""


@dataclass(frozen=True, eq=False)
class CancellingFit(Fit):
    at_work: AtWork | None = None
    """None where the operator is applied as it is."""
    onset_test: onset.OnsetTest | None = None
    provisional: bool = False
    """Whether it has only just met something, so that the next should come soon."""
    leverage_test: LeverageTest | None = None
    tracking: TrackingBasis | None = None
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
        self._test: onset.OnsetTest | None = None
        self._plain_level: Array | None = None
        self._tail: deque[Array] = deque()
        self._tail_count = 0
        self._outputs: deque[Array] = deque()
        self._leverage = LeverageDetector(self.layout.sfreq)
        self._relief: Relief | None = None

    @property
    def position(self) -> int:
        return self._ahead.position

    @property
    def urgent(self) -> bool:
        return self._ahead.raised

    @property
    def longest_interval_s(self) -> float:
        if self._ahead.surging or (isinstance(self.fit, CancellingFit) and self.fit.provisional):
            return FIRST_FIT_S
        return LEAKING_INTERVAL_S if self._ahead.leaking else math.inf

    def interference(self) -> Array | None:
        return self.fit.interference if isinstance(self.fit, CancellingFit) else None

    def install(self, fit: Fit, position: int) -> None:
        if (self.fit and self.fit.whitener is not fit.whitener) or getattr(fit, "provisional", 0):
            self._relief = None
        super().install(fit, position)
        self._test = fit.onset_test if isinstance(fit, CancellingFit) else None
        self._ahead.answered(position, len(self._fade))
        if self._line:
            self._behind.answered(position, min(len(self._fade), round(FADE_S * self.layout.sfreq)))
        self._plain_level = fit.level if fit.offset is None else fit.level - fit.offset

    def process(self, block: SampleBlock) -> SampleBlock | None:
        if not self._line:
            return self._cleaned(block)
        assert self.fit
        self._ahead.step(self._test_for(block), self.fit.operator(block.data), self._plain_level)
        self._line.add(block)
        return (due := self._line.take()) and self._cleaned(due)

    def flush(self) -> SampleBlock | None:
        held = self._line.take(everything=True) if self._line else None
        return held and self._cleaned(held)

    def _cleaned(self, block: SampleBlock) -> SampleBlock:
        out, fit = super().process(block), self.fit
        assert out
        if self.frozen or (self._relief and self._relief.over):
            self._relief = None
        alarm = self._behind.alarmed
        basis = fit.tracking if isinstance(fit, CancellingFit) else None
        if alarm and basis and not (self._relief or self.frozen) and self._outputs:
            inputs = list(self._tail)[-len(self._outputs) - 1 : -1]
            self._relief = Relief(basis, inputs, self._outputs, self.layout.sfreq)
        if self._relief:
            out = out._replace(data=self._relief(block.data, out.data, alarm))
        self._outputs.append(out.data)
        while len(self._outputs) >= len(self._tail) and len(self._outputs) > 1:
            self._outputs.popleft()
        return out

    def report(self) -> Report:
        report = super().report()
        return report.model_copy(update={"onsets": self._ahead.count}) if self._test else report

    def _test_for(self, block: SampleBlock) -> onset.OnsetTest | None:
        """A filter above that is still settling is no new interference."""
        return None if WARMING_UP in block.flags else self._test

    def _start(self, fit: Fit) -> Applied:
        if isinstance(fit, CancellingFit) and fit.at_work:
            return fit.at_work(fit, self._tail)
        return Applied(fit)

    def _inspect(self, block: SampleBlock, out: Array) -> frozenset[str]:
        self._tail.append(block.data)
        self._tail_count += len(block.data)
        while self._tail_count - len(self._tail[0]) >= TAIL_S * self.layout.sfreq:
            self._tail_count -= len(self._tail.popleft())
        fit, test = self.fit, self._test_for(block)
        leverage = fit.leverage_test if test and isinstance(fit, CancellingFit) else None
        far = partial(self._leverage, leverage, block.data)
        raised = self._behind.step(test, out, self._plain_level, far)
        return block.flags | {ONSET} if raised else block.flags
