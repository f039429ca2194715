"""Classes from the slow response: a linear discriminant on the means of short stretches, whose
covariance is shrunk by the rule of Ledoit and Wolf (2004)."""

from typing import NamedTuple

import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.features.decoder.decoding import FOLDS, balanced, folds_of

BIN_S, MOST_BINS = 0.05, 40
"""Means over the first keep a response up to about 10 Hz. Long trials get longer ones."""
LEAST_SHRINKAGE = 1e-3
"""The rule can give none for a handful of trials."""


class Template(NamedTuple):
    filters: Array
    """(channels, bins, classes)."""
    offsets: Array
    """(classes,)."""
    span_s: Array
    """The trial's start and stop, after its cue."""

    def probabilities(self, trials: Array) -> Array:
        """(n, classes) from (n, bins, channels), for classes that are equally likely."""
        scores = np.einsum("nbc,cbk->nk", trials, self.filters) + self.offsets
        return np.asarray(scipy.special.softmax(scores, axis=1))


def bin_count(length_s: float, sfreq: float) -> int:
    """Each holds two samples at least."""
    return max(1, min(MOST_BINS, round(length_s / BIN_S), int(length_s * sfreq / 2)))


def discriminant(features: Array, labels: Array) -> tuple[Array, Array]:
    """Weights (features, classes) and offsets. Its work grows with the square of the trials."""
    means = np.array([features[labels == each].mean(0) for each in range(labels.max() + 1)])
    residuals, (count, size) = features - means[labels], features.shape
    scales = np.where((deviations := residuals.std(0)) > 0, deviations, np.inf)
    residuals = residuals / scales
    gram = residuals @ residuals.T / count
    level, squares = np.trace(gram) / size, np.sum(gram**2)
    if not level:
        raise ValueError("the trials hold no signal")
    chance = np.sum(np.diag(gram) ** 2) - squares / count
    share = np.clip(chance / max(squares - size * level**2, 1e-12), LEAST_SHRINKAGE, 1)
    centre = means.mean(0)
    targets = ((means - centre) / scales).T
    inner = (1 - share) * gram + share * level * np.eye(count)
    explained = residuals.T @ np.linalg.solve(inner, residuals @ targets) * (1 - share) / count
    weights = (targets - explained) / (share * level) / scales[:, None]
    return weights, -0.5 * np.sum((means + centre).T * weights, axis=0)


def train(
    trials: Array, labels: Array, bads: frozenset[int], span_s: Array
) -> tuple[Template, float]:
    """A template from `trials` (n, bins, channels), and its cross-validated balanced accuracy."""
    trials = trials * [channel not in bads for channel in range(trials.shape[2])]
    features, folds, guesses = trials.mT.reshape(len(trials), -1), folds_of(labels), 0 * labels

    def fitted(used: Array) -> Template:
        weights, offsets = discriminant(features[used], labels[used])
        return Template(weights.reshape(*trials.shape[:0:-1], -1), offsets, span_s)

    for unseen in (folds == fold for fold in range(FOLDS)):
        guesses[unseen] = fitted(~unseen).probabilities(trials[unseen]).argmax(1)
    return fitted(folds >= 0), balanced(labels, guesses == labels)
