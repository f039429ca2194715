"""A model of what a recording holds without interference, and what stands out from it.

The model is `M = B + D`. B, the ongoing brain activity, has the eigenvectors of the lead field's
Gram matrix and a power of its eigenvalues. D is each channel's own noise. Both are learnt by
maximum likelihood from what is left once the components that stand out are set aside.

The components are the generalised eigenvectors of the covariance against M (compare GEDAI, Ros et
al. 2025). Where DSSP's subspace either protects a direction or reads interference from it, M
weighs every direction by how much brain it holds, which matters most with few channels.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import lower_inverse, principal
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.intersection import noise_edge
from rtmeg.methods.dssp.priors import Priors


@dataclass(frozen=True, eq=False)
class Background:
    """Variances of the weighted samples, in whitened units."""

    brain: Array
    """Along each of the Gram eigenvectors."""
    noise: Array
    """In each channel."""


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`C = patterns @ diag(ratios) @ patterns.T`, and `M = patterns @ patterns.T`."""

    model: Background
    ratios: Array
    """Each component's variance over the model's, largest first."""
    patterns: Array
    filters: Array
    """(channels, channels), with `filters.T @ patterns` the identity."""
    count: int
    """How many stand out."""
    edge: float
    certain: float
    """No ongoing activity reaches this ratio by chance."""
    chance: Array
    """For each channel, the variance that noise gives the pattern of any unit-variance course."""


def first_guess(cov: Array, priors: Priors) -> Background:
    """From the middle of the covariance's spectrum, which a few strong sources hardly move."""
    values, size = principal(cov)[0], len(cov)
    alive = max(1, int(np.sum(values > 1e-12 * values[0])))
    start = min(size, alive) // 3
    noise = values[start:].mean() + 1e-12 * values[0] + 1e-30
    middle = slice(start // 2, start + 1)
    level = np.median(values[middle] / np.maximum(priors.values[middle], 1e-9 * priors.values[0]))
    return Background(level * priors.values, np.full(size, noise))


def decompose(cov: Array, model: Background, priors: Priors, samples: float) -> Decomposition:
    """`cov` holds this many independent `samples` of noise."""
    fields = priors.vectors * np.sqrt(c.HEADROOM * model.brain)
    expected = fields @ fields.T
    floor = c.GAIN_FLOOR * model.brain.mean() + 1e-14 * np.trace(cov) / len(cov)
    expected[np.diag_indices(len(cov))] += model.noise + floor
    root = np.linalg.cholesky(expected)
    white = lower_inverse(root)
    ratios, turn = principal(white @ cov @ white.T)
    most = min(c.MOST_STANDING_OUT, len(cov) // 2, int(samples / c.SAMPLES_EACH))
    edge = max(c.LEAST_EDGE, noise_edge(ratios, c.BULK_MARGIN, most)[1])
    count = min(int(np.sum(ratios > edge)), most)
    certain = c.CLEARLY * max(edge, c.STRONG_DIPOLE) * (1 + c.SLOWER / samples)
    return Decomposition(
        model, ratios, root @ turn, white.T @ turn, count, edge, certain, model.noise / samples
    )


def fitted(
    cov: Array, model: Background, priors: Priors, kinds: Array | None, samples: float, steps: int
) -> tuple[Decomposition, Background]:
    """The decomposition after some `steps` of learning from `model`, and the model for the next."""
    for _ in range(steps):
        model = learn(decompose(cov, model, priors, samples), priors, kinds, samples)
    found = decompose(cov, model, priors, samples)
    # Half a step, as whole ones swing to and fro with the components that are set aside.
    learnt = learn(found, priors, kinds, samples)
    return found, Background(
        np.sqrt(model.brain * learnt.brain), np.sqrt(model.noise * learnt.noise)
    )


def learn(found: Decomposition, priors: Priors, kinds: Array | None, samples: float) -> Background:
    """One step towards the model that fits best.

    Args:
        found: A decomposition against the model so far.
        kinds: Each good channel's type; None where a noise covariance has made them all alike.
        samples: The independent samples of noise in the covariance.
    """
    model, aside = found.model, found.ratios > c.CLEARLY * found.edge
    aside[found.count :] = False
    brain, scale = _spectrum(model, found.filters[:, ~aside], found.ratios[~aside], priors)
    if kinds is None:
        return Background(brain, scale * model.noise)
    power = found.patterns**2 / model.noise[:, None]
    aside &= power.max(0) < c.ONE_CHANNEL * power.sum(0)
    noise = _channel_noise(
        model.noise, found, aside, kinds, min(samples / c.SAMPLES_EACH, c.NOISE_SAMPLES)
    )
    return Background(brain, noise * scale * np.median(model.noise / noise))


def _spectrum(
    model: Background, filters: Array, ratios: Array, priors: Priors
) -> tuple[Array, float]:
    """The brain's variances, and a factor for the noise, from the components that are left."""
    noise = model.noise @ priors.vectors**2
    expected = c.HEADROOM * model.brain + noise + c.GAIN_FLOOR * model.brain.mean()
    seen = (priors.vectors.T @ filters) ** 2
    observed = expected * (seen @ ratios) / seen.sum(1) + 1e-9 * noise
    trust = np.minimum(seen.sum(1) * expected, 1) ** 2
    shapes = (np.maximum(priors.values, 0) / priors.values[0]) ** c.EXPONENTS
    quarter = max(1, len(noise) // 4)
    level = np.median(observed[:quarter] / (shapes[:, :quarter] + 1e-12), axis=1, keepdims=True)
    scale = np.full_like(level, np.mean((observed / noise)[-quarter:]))
    for _ in range(15):  # multiplicative updates of the Itakura-Saito fit, for each exponent
        fitted = level * shapes + scale * noise
        up, down = trust * observed / fitted**2, trust / fitted
        level = level * (np.vecdot(up, shapes) / np.vecdot(down, shapes))[:, None]
        scale = scale * (up @ noise / (down @ noise))[:, None]
    fitted = level * shapes + scale * noise
    best = int(np.argmin((np.log(fitted) + observed / fitted) @ trust))
    return level[best] * shapes[best], float(scale[best, 0])


def _channel_noise(
    noise: Array, found: Decomposition, aside: Array, kinds: Array, samples: float
) -> Array:
    squares = found.filters**2
    precision, observed = squares[:, ~aside].sum(1), squares[:, ~aside] @ found.ratios[~aside]
    ratio = observed / precision + 1e-12
    ratio /= np.median(ratio)  # a misfit that all channels share is left to `_spectrum`
    # No channel's noise exceeds what all the others leave unpredicted of it.
    unpredicted = 1 / (squares @ (1 / np.maximum(found.ratios, 1)))
    estimate = np.log(np.clip(noise + (ratio - 1) / precision, noise / 5, unpredicted))
    information = samples / 2 * (noise * precision) ** 2
    usual = np.empty(len(noise))
    for kind in np.unique(kinds):
        usual[kinds == kind] = np.median(estimate[kinds == kind])
    share = information / (information + c.NOISE_SPREAD**-2)
    return np.asarray(np.exp(usual + share * (estimate - usual)))
