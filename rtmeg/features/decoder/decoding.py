"""Classes from band power: common spatial patterns (Ramoser et al. 2000), then a linear
discriminant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from rtmeg.arrays import Array

FOLDS = 5
SHRINKAGE = 0.02
"""Of the channels' correlations. With hundreds of channels, the patterns would fit the noise."""
FEATURE_SHRINKAGE = 2.0
"""Trials' worth of independence between features, for each feature."""


class Classifier(NamedTuple):
    filters: Array
    """(channels, features). A feature is the logarithm of the mean square behind a filter."""
    weights: Array
    """(features, classes)."""
    offsets: Array
    """(classes,)."""

    def probabilities(self, powers: Array) -> Array:
        """(n, classes) from (n, features), for classes that are equally likely."""
        scores = np.log(powers + 1e-150) @ self.weights + self.offsets
        likelihoods = np.exp(scores - scores.max(1, keepdims=True))
        return np.asarray(likelihoods / likelihoods.sum(1, keepdims=True))


def folds_of(labels: Array) -> Array:
    """Neighbouring trials share their drift, so each fold is one stretch of time."""
    folds = np.zeros(len(labels), int)
    for each in range(labels.max() + 1):
        own = np.flatnonzero(labels == each)
        folds[own] = np.arange(len(own)) * FOLDS // len(own)
    return folds


def balanced(labels: Array, right: Array) -> float:
    """The mean over the classes of the share of trials that are `right`."""
    return float(np.mean(np.bincount(labels, right) / np.bincount(labels)))


def _powers(trials: Sequence[Array], filters: Array) -> Array:
    return np.array([np.mean((trial @ filters) ** 2, axis=0) for trial in trials])


def _patterns(covs: Array, count: int) -> Array:
    """The filters whose power differs most between each class of `covs` and all of them."""
    size, pooled = covs.shape[1], covs.mean(0)
    loading = SHRINKAGE * np.eye(size)
    chosen = []
    for own in covs[: 1 if len(covs) == 2 else None]:
        filters = scipy.linalg.eigh(own + loading, pooled + loading)[1]
        ends = np.column_stack([np.arange(size)[::-1], np.arange(size)]).ravel()
        chosen.append(filters[:, ends[: min(count, size)]])
    return np.hstack(chosen)


def _discriminant(filters: Array, trials: Sequence[Array], labels: Array) -> Classifier:
    features = np.log(_powers(trials, filters) + 1e-150)
    means = np.array([features[labels == each].mean(0) for each in range(labels.max() + 1)])
    residuals = features - means[labels]
    cov = residuals.T @ residuals / max(1, len(labels) - len(means))
    share = 1 / (1 + len(labels) / (FEATURE_SHRINKAGE * len(cov)))
    cov = (1 - share) * cov + np.diag(share * np.diag(cov) + 1e-12)
    weights = np.linalg.solve(cov, means.T)
    return Classifier(filters, weights, -0.5 * np.sum(means.T * weights, axis=0))


def train(
    trials: Sequence[Array], labels: Array, components: int | None, bads: frozenset[int]
) -> tuple[Classifier, float]:
    """A classifier from all trials, and its balanced accuracy in a cross-validation.

    Args:
        trials: Band-passed samples (n, channels).
        labels: Each trial's class, from 0. Every class has `FOLDS` trials at least.
        components: The patterns to take; None takes each channel's own power.
        bads: The channels to leave out.
    """
    levels = np.sqrt(np.mean([np.mean(np.square(x, dtype=float), axis=0) for x in trials], axis=0))
    good = [channel for channel in np.flatnonzero(levels > 0) if channel not in bads]
    if not good:
        raise ValueError("the trials hold no signal")
    scaled, classes = [trial[:, good] / levels[good] for trial in trials], labels.max() + 1
    folds, sums = folds_of(labels), np.zeros((FOLDS, classes, len(good), len(good)))
    for x, fold, label in zip(scaled, folds, labels, strict=True) if components else ():
        sums[fold, label] += x.T @ x / len(x)

    def fitted(left_out: int) -> Classifier:
        used, filters = np.flatnonzero(folds != left_out), np.eye(len(good))
        if components:
            total = sums[np.arange(FOLDS) != left_out].sum(0)
            filters = _patterns(total / np.bincount(labels[used])[:, None, None], components)
        return _discriminant(filters, [scaled[index] for index in used], labels[used])

    right = np.zeros(len(labels))
    for fold in range(FOLDS):
        model, unseen = fitted(fold), np.flatnonzero(folds == fold)
        powers = _powers([scaled[index] for index in unseen], model.filters)
        right[unseen] = model.probabilities(powers).argmax(1) == labels[unseen]
    model = fitted(-1)
    filters = np.zeros((len(levels), model.filters.shape[1]))
    filters[good] = model.filters / levels[good, None]
    return model._replace(filters=filters), balanced(labels, right)
