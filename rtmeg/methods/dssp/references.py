"""Fits at work that filter their references in time before they subtract them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linear_map import LinearMap
from rtmeg.core.spatial import Applied, Fit
from rtmeg.core.upstream import Upstream
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp import smoothing, wiener


class Smoothed(Applied):
    """A fit at work, with the history that its smoother needs."""

    def __init__(self, smoother: smoothing.Smoother, fit: Fit, tail: Sequence[Array]) -> None:
        super().__init__(fit)
        self._smoother = smoother
        self._history: Array | None = None
        if tail:
            self._history = self._padded((np.concatenate(tail) @ fit.operator.reads).T)

    def _padded(self, past: Array) -> Array:
        return past[:, np.maximum(past.shape[1] + np.arange(-self._smoother.lags, 0), 0)]

    def map(self, samples: Array) -> Array:
        operator = self.fit.operator
        references = (samples @ operator.reads).T
        if self._history is None:
            self._history = self._padded(references[:, :1])
        series = np.concatenate((self._history, references), axis=1)
        self._history = series[:, len(samples) :]
        out: Array = (references - self._smoother.noise(series)).T @ operator.writes
        out += samples
        return out


class PowerGauge(NamedTuple):
    """Measures an operator's output against its usual power."""

    mean: Array
    """Of the input."""
    scale: Array
    """One factor for each channel."""

    @classmethod
    def of(cls, upstream: Upstream, operator: LinearMap) -> "PowerGauge":
        assert upstream.mean is not None
        whitener = upstream.whitener
        scale = np.zeros(len(whitener.noise))
        scale[whitener.good] = 1 / whitener.noise[whitener.good]
        some = operator(upstream.spread(c.SPREAD_SAMPLES)) * scale
        return cls(upstream.mean, scale / np.sqrt(np.mean(np.vecdot(some, some)) + 1e-150))


class Restored(Applied):
    """Subtracts the references, and puts back the brain and the noise that they held."""

    def __init__(
        self, estimator: wiener.Estimator, gauge: PowerGauge, fit: Fit, tail: Sequence[Array]
    ) -> None:
        super().__init__(fit)
        operator, self._estimator = fit.operator, estimator
        self._mean = centre = gauge.mean @ operator.reads
        self._level, self._scale = operator(gauge.mean), gauge.scale
        self._end = self._reach = estimator.lags[-1]
        self._sums = np.zeros((self._reach, len(centre)))
        """Running sums of the centred references. Rows from `_end` on are spare."""
        if tail:
            references = np.concatenate(tail)[-self._reach :] @ operator.reads - centre
            self._sums[-len(references) :] = np.cumsum(references, axis=0)

    def map(self, samples: Array) -> Array:
        if self._end + len(samples) > len(self._sums):
            past = self._sums[self._end - self._reach : self._end]
            spare = np.empty((len(samples) + 2 * self._reach, past.shape[1]))
            self._sums, self._end = np.concatenate((past - past[-1], spare)), self._reach
        self._end += len(samples)
        operator, sums = self.fit.operator, self._sums[: self._end]
        references, rows = samples @ operator.reads, sums[-len(samples) - 1 :]
        rows[1:] = references - self._mean
        np.add.accumulate(rows, out=rows)
        out: Array = references @ operator.writes
        out += samples
        scaled = out - self._level
        scaled *= self._scale
        out -= self._estimator.trusted(sums, np.vecdot(scaled, scaled)) @ operator.writes
        return out
