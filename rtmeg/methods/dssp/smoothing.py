"""Keep sensor noise out of the time courses that DSSP subtracts, without delay.

A reference holds interference plus noise, and the gain that carries it to the sensors amplifies
that noise. For a signal in white noise of variance n, the best causal estimate of the present
sample is `y - (n / v) e`, where e is the error of predicting y from its past and v is that
error's variance (the Kalman filter in its innovations form). Slow interference is predictable,
so most of the noise goes. Pulses are not, so they are subtracted as measured. Only references
enter, never the channels' brain activity.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array

SURPRISE = 4.0
"""Prediction errors beyond this many standard deviations are no noise, and stay."""


@dataclass(frozen=True)
class Smoother:
    """One predictor for each of r references."""

    taps: Array
    """Give the prediction error in units of `SURPRISE` deviations, (r, 1, lags + 1)."""
    gain: Array
    """From that error to the noise in the reference, (r, 1)."""

    @property
    def lags(self) -> int:
        return int(self.taps.shape[2]) - 1

    def noise(self, references: Array) -> Array:
        """The noise (r, n) in the last n samples of `references` (r, lags + n)."""
        references = np.ascontiguousarray(references)
        rows, step = references.strides
        shape = (len(references), references.shape[1] - self.lags, self.lags + 1)
        past = np.ndarray(shape, float, references.data, 0, (rows, step, step))
        error = np.vecdot(past, self.taps)
        square = error * error
        noise: Array = self.gain * error / (1 + square * square)
        return noise


def decouple(references: Array) -> Array:
    """A rotation of `references` (samples, r) that parts the abrupt ones from the smooth."""
    bends = np.diff(references, 2, axis=0)
    rotation: Array = np.linalg.eigh(bends.T @ bends)[1]
    return rotation


def fit_smoother(references: Array, quiet: Array, octaves: int) -> Smoother:
    """Fit on recent `references` (samples, r), with `quiet` (samples, q) as samples of noise.

    The predictors look back `2 ** octaves` samples, through means over stretches that double.
    """
    edges = np.concatenate([[0], 2 ** np.arange(octaves + 1)])
    lags, count = int(edges[-1]), references.shape[1]
    series = np.hstack([references, quiet]).T
    series = series - series.mean(1, keepdims=True)
    sums = np.concatenate([np.zeros((len(series), 1)), np.cumsum(series, axis=1)], axis=1)
    ends = np.stack([sums[:, lags - edge : series.shape[1] - edge] for edge in edges], axis=1)
    means = -np.diff(ends, axis=1) / np.diff(edges)[:, None]
    # Predicting the change from the last sample makes the result blind to offsets.
    target, features = series[:, lags:] - means[:, 0], means[:, 1:] - means[:, :1]
    normal = features @ features.transpose(0, 2, 1)
    ridge = 1e-10 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-200
    weights = np.linalg.solve(normal + ridge * np.eye(octaves), features @ target[..., None])
    variance = np.mean((target - (weights * features).sum(1)) ** 2, axis=1) + 1e-200
    weights = np.concatenate([1 - weights.sum(1), weights[..., 0]], axis=1)[:count]
    taps = np.repeat(weights / np.diff(edges), np.diff(edges), axis=1)[:, ::-1]
    noise = np.median(variance[count:])
    variance = np.maximum(variance[:count, None], noise)
    scale = SURPRISE * np.sqrt(variance)
    taps = np.hstack([-taps, np.ones((count, 1))]) / scale
    return Smoother(taps[:, None], scale * noise / variance)
