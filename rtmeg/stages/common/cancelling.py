"""The stage of the methods that subtract interference: it smooths references and spots onsets."""

import math
from collections import deque
from copy import copy
from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.flow.block import ONSET, SampleBlock
from rtmeg.methods.dssp import onset, smoothing
from rtmeg.stages.common.base import Report
from rtmeg.stages.common.spatial import Applied, Fit, Fitter, SpatialStage

TAIL_S = 0.15
"""Input that is kept for a new smoother's history; more than the longest that one looks back."""
LEAKING_INTERVAL_S = 0.4
"""While a strong brain source leaks outside, refits come this often, for the guard to see it."""


@dataclass(frozen=True, eq=False)
class CancellingFit(Fit):
    smoother: smoothing.Smoother | None = None
    onset_test: onset.OnsetTest | None = None
    interference: Array | None = None
    """RMS of what it found in each channel."""


class Smoothed(Applied):
    """A fit at work, with the history that its smoother needs."""

    def __init__(self, fit: Fit, smoother: smoothing.Smoother, tail: deque[Array]) -> None:
        super().__init__(fit)
        self._smoother = smoother
        self._history: Array | None = None
        if tail:
            self._history = self._padded((np.concatenate(tail) @ fit.operator.reads).T)

    def _padded(self, past: Array) -> Array:
        return past[:, np.maximum(past.shape[1] + np.arange(-self._smoother.lags, 0), 0)]

    def _map(self, samples: Array) -> Array:
        operator = self.fit.operator
        references = (samples @ operator.reads).T
        if self._history is None:
            self._history = self._padded(references[:, :1])
        series = np.concatenate((self._history, references), axis=1)
        self._history = series[:, len(samples) :]
        out: Array = (references - self._smoother.noise(series)).T @ operator.writes
        out += samples
        return out


class CancellingStage(SpatialStage):
    """Flags the blocks that hold interference which its fit does not know, and asks for a refit."""

    def __init__(self, fitter: Fitter) -> None:
        super().__init__(fitter)
        self._detector = onset.OnsetDetector(self.layout.sfreq)
        self._test: onset.OnsetTest | None = None
        self._tail: deque[Array] = deque()
        self._tail_count = 0

    @property
    def urgent(self) -> bool:
        return self._detector.raised

    @property
    def longest_interval_s(self) -> float:
        return LEAKING_INTERVAL_S if self._detector.leaking else math.inf

    def interference(self) -> Array | None:
        return self.fit.interference if isinstance(self.fit, CancellingFit) else None

    def install(self, fit: Fit, position: int) -> None:
        super().install(fit, position)
        self._test = fit.onset_test if isinstance(fit, CancellingFit) else None
        self._detector.answered(position, len(self._fade))

    def rehearse(self, samples: Array) -> Array:
        assert self.fit
        out = super().rehearse(samples)
        copy(self._detector).step(self._test, out, self.fit.level)
        return out

    def report(self) -> Report:
        report = super().report()
        return report.model_copy(update={"onsets": self._detector.count}) if self._test else report

    def _start(self, fit: Fit) -> Applied:
        if isinstance(fit, CancellingFit) and fit.smoother:
            return Smoothed(fit, fit.smoother, self._tail)
        return Applied(fit)

    def _inspect(self, block: SampleBlock, out: Array) -> frozenset[str]:
        assert self.fit
        self._tail.append(block.data)
        self._tail_count += len(block.data)
        while self._tail_count - len(self._tail[0]) >= TAIL_S * self.layout.sfreq:
            self._tail_count -= len(self._tail.popleft())
        raised = self._detector.step(self._test, out, self.fit.level)
        return block.flags | {ONSET} if raised else block.flags
