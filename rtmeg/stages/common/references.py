"""Fits at work that filter their references in time before they subtract them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.flow.linear_map import LinearMap
from rtmeg.flow.upstream import Upstream
from rtmeg.methods.dssp import smoothing, wiener
from rtmeg.stages.common.spatial import Applied, Fit

SPREAD_SAMPLES = 200
"""Enough to tell the output's usual power to a fifth."""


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
        some = operator(upstream.spread(SPREAD_SAMPLES)) * scale
        return cls(upstream.mean, scale / np.sqrt(np.mean(np.vecdot(some, some)) + 1e-150))


class Restored(Applied):
    """Subtracts the references, and puts back the brain and the noise that they held."""

    def __init__(
        self, estimator: wiener.Estimator, gauge: PowerGauge, fit: Fit, tail: Sequence[Array]
    ) -> None:
        super().__init__(fit)
        self._estimator, self._scale = estimator, gauge.scale
        self._centre_of_references = gauge.mean @ fit.operator.reads
        self._centre_of_output = fit.operator(gauge.mean)
        self._sums = np.zeros((int(estimator.lags[-1]), len(self._centre_of_references)))
        if tail:
            self._summed(np.concatenate(tail)[-len(self._sums) :] @ fit.operator.reads)

    def _summed(self, references: Array) -> Array:
        """The running sums of the centred references, from the longest lag back up to these."""
        new = np.cumsum(references - self._centre_of_references, axis=0) + self._sums[-1]
        sums = np.concatenate((self._sums, new))
        self._sums = sums[len(new) :]
        return sums

    def _map(self, samples: Array) -> Array:
        operator = self.fit.operator
        references = samples @ operator.reads
        out: Array = references @ operator.writes
        out += samples
        scaled = (out - self._centre_of_output) * self._scale
        background = self._estimator(self._summed(references), np.vecdot(scaled, scaled))
        out -= background @ operator.writes
        return out
