"""Stages that apply a matrix, and how a new matrix takes over from the old."""

from abc import ABC, abstractmethod
from collections import deque
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.block import ONSET, WARMING_UP, Block, Layout
from rtmeg.engine.onset import Alarm, Watch
from rtmeg.engine.operator import Chain, Operator, Upstream
from rtmeg.engine.stages.base import Stage
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.smoothing import Smoother

FADE_S = 0.02
TAIL_S = 0.15
YOUNG_S = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """An operator with all that belongs to it."""

    operator: Operator
    rank: int
    """Of its output."""
    report: dict[str, Any] = field(default_factory=dict)
    warming_up: bool = False
    state: Any = None
    """What the fitter wants back at the next refit."""
    smoother: Smoother | None = None
    watch: Watch | None = None
    pattern: Array | None = None
    """RMS of what it removes from each channel."""

    offset: Array | None = None
    """Added to the output. This and the rest are filled in by `refit`."""
    level: Array | None = None
    """The output for the window's mean."""
    whitener: Whitener | None = None
    chain: Chain = ()
    time: float = 0.0
    born: float = 0.0
    """Time of the first fit on data."""


class Fitter(ABC):
    """Makes a stage's operator. `fit` runs off the block path and must change nothing."""

    layout: Layout
    adaptive = False
    """Whether the operator depends on the data."""
    uses_lead = False
    """Whether it depends on the operators above it."""
    rebuilds_bads = False

    @abstractmethod
    def fit(self, upstream: Upstream, state: Any) -> Fit: ...


def refit(fitter: Fitter, upstream: Upstream, previous: Fit | None, state: Any) -> Fit:
    """A new fit whose output continues at the level of the previous one."""
    fit = fitter.fit(upstream, state)
    born = previous.born if previous and not previous.warming_up else upstream.time
    fit = replace(
        fit, whitener=upstream.whitener, chain=upstream.chain, time=upstream.time, born=born
    )
    offset = _offset(fit, previous, upstream, fitter.layout)
    return replace(fit, offset=offset, level=upstream.below(fit.operator, offset, fit.rank).mean)


def _offset(fit: Fit, previous: Fit | None, upstream: Upstream, layout: Layout) -> Array | None:
    """Old and new operators differ a little, which DC offsets would turn into a large step.

    So the new one is given the old one's output for the window's mean. The mean is never
    subtracted as such, since it would carry slow artifact back in. Only in a stage's first
    moments may its level move: region time courses are centred on zero, and channels lose a mean
    that turns out to be mostly artifact.
    """
    if upstream.mean is None:
        return None
    level = fit.operator(upstream.mean)
    young = fit.operator.adaptive and upstream.time - fit.born <= YOUNG_S
    if layout.kind == "source" and (young or previous is None):
        return -level
    if previous is None:
        before = upstream.mean if fit.operator.keep and fit.operator.adaptive else level
    else:
        before = previous.operator(upstream.mean) + (
            0 if previous.offset is None else previous.offset
        )
    if young:
        new, old = np.sum(upstream.whitener.fields(np.column_stack([level, before])) ** 2, axis=0)
        if new < old / 2 or not fit.operator.reads.size:
            return None
    return np.asarray(before - level)


class Applied:
    """A fit at work, with the history that its smoother needs."""

    def __init__(self, fit: Fit, tail: deque[Array], centred: bool) -> None:
        self.fit = fit
        self._offset = fit.offset
        self._centre = centred and fit.warming_up and fit.offset is None
        self._history: Array | None = None
        if fit.smoother and tail:
            self._history = self._padded((np.concatenate(tail) @ fit.operator.reads).T)

    def _padded(self, past: Array) -> Array:
        assert self.fit.smoother
        return past[:, np.maximum(past.shape[1] + np.arange(-self.fit.smoother.lags, 0), 0)]

    def __call__(self, samples: Array) -> Array:
        operator, smoother = self.fit.operator, self.fit.smoother
        if smoother is None:
            out = operator(samples)
        else:
            references = (samples @ operator.reads).T
            if self._history is None:
                self._history = self._padded(references[:, :1])
            series = np.concatenate((self._history, references), axis=1)
            self._history = series[:, len(samples) :]
            out = (references - smoother.noise(series)).T @ operator.writes
            out += samples
        if self._centre:
            self._offset, self._centre = -out[0], False
        if self._offset is not None:
            out += self._offset
        return out


class SpatialStage(Stage):
    """Applies the latest fit, fading over from the one before."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self.layout = fitter.layout
        self.frozen = False
        self.forced = False
        """Refit once, even when frozen."""
        self.forgetful = False
        """Refit once without the fitter's state."""
        self.error: str | None = None
        self.alarm = Alarm(self.layout.sfreq)
        self._now: Applied | None = None
        self._old: Applied | None = None
        self._fade = np.linspace(1, 0, max(1, round(FADE_S * self.layout.sfreq)) + 2)[1:-1, None]
        self._faded = 0
        self._tail: deque[Array] = deque()
        self._tail_count = 0

    @property
    def fit(self) -> Fit | None:
        return self._now.fit if self._now else None

    def install(self, fit: Fit, position: int) -> None:
        """Swap between two blocks. `position` is what `alarm.position` was when the fit began."""
        # An operator that still reads a newly bad channel must go at once.
        self._old = self._now if self.fit and self.fit.whitener is fit.whitener else None
        self._now = Applied(fit, self._tail, self.layout.kind == "source")
        self._faded = 0
        self.alarm.answered(position, len(self._fade))
        self.revision += 1

    def process(self, block: Block) -> Block:
        assert self._now
        fit, samples, flags = self._now.fit, block.data, block.flags
        out = self._now(samples)
        onset = self.alarm.step(fit.watch, out, fit.level)
        warming_up = fit.warming_up
        if self._old:
            share = self._fade[self._faded : self._faded + len(samples)]
            out[: len(share)] += share * (self._old(samples[: len(share)]) - out[: len(share)])
            warming_up |= self._old.fit.warming_up
            self._faded += len(share)
            if self._faded == len(self._fade):
                self._old = None
        if warming_up:
            flags = flags | {WARMING_UP}
        if onset:
            flags = flags | {ONSET}
        if fit.operator.keep and self.fitter.adaptive:
            self._remember(samples)
        return block.carrying(out, flags, self.revision)

    def rehearse(self, samples: Array) -> None:
        assert self._now
        copy(self.alarm).step(self._now.fit.watch, copy(self._now)(samples), self._now.fit.level)

    def _remember(self, samples: Array) -> None:
        self._tail.append(samples)
        self._tail_count += len(samples)
        while self._tail_count - len(self._tail[0]) >= TAIL_S * self.layout.sfreq:
            self._tail_count -= len(self._tail.popleft())

    def report(self) -> dict[str, Any]:
        fit = self.fit
        assert fit
        return fit.report | {
            "rank": fit.rank,
            "adaptive": self.fitter.adaptive,
            "frozen": self.frozen,
            "warming_up": fit.warming_up,
            "error": self.error,
            "onsets": self.alarm.count if fit.watch else None,
        }
