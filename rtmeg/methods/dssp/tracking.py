"""Follow interference from block to block while no fit knows it (docs/gdssp.md, step 8).

This is an incremental singular value decomposition of the latest samples, which
starts from the fit's own patterns. Each pattern is then split between the two priors and the noise.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference


@dataclass(frozen=True, eq=False)
class TrackingBasis:
    """Coordinates in which the background is white and the interference's prior is diagonal."""

    filters: Array
    patterns: Array
    """(channels, q) in SI units."""
    outside: Array
    brain: Array
    """The two priors' variances in each, with a mean of 1."""
    weights: Array
    """How much each counts for the time courses."""
    known: Array
    """(r, channels): the fit's interference, as samples of its usual power."""
    good: Array
    """The mask of the channels that are cleaned."""
    noise: Array
    """Each channel's nominal level."""
    independent: float
    """The share of the samples that are."""


def tracking_basis(
    found: Interference, model: Background, priors: Priors, whitener: Whitener, independent: float
) -> TrackingBasis:
    brain = np.hstack([priors.vectors * np.sqrt(model.brain), found.spared])
    cov = brain @ brain.T + np.diag(model.noise + 1e-9 * model.brain.mean())
    span, own, other = priors.joint
    solved = np.linalg.solve(cov, span)
    root = np.linalg.cholesky(span.T @ solved)
    outside, turn = np.linalg.eigh(root.T @ other @ root)
    outside, mixing = np.maximum(outside[::-1], 1e-12 * outside[-1]), root @ turn[:, ::-1]
    inverse = np.linalg.inv(mixing).T
    variances = np.sum(mixing * (own @ mixing), axis=0)
    weights = outside / (outside + outside[min(c.COURSE_DIRECTIONS, len(cov) // 3)])
    return TrackingBasis(
        whitener.filters(solved @ inverse),
        whitener.patterns(span @ inverse),
        outside / outside.mean(),
        variances / variances.mean(),
        weights * weights.sum() / (weights @ weights),
        whitener.patterns(found.patterns * np.sqrt(found.ratios)).T,
        np.isin(np.arange(len(whitener.noise)), whitener.good),
        whitener.noise,
        independent,
    )


class SubspaceTracker:
    """Estimates the interference in samples, as its change since they were at `level`."""

    def __init__(self, basis: TrackingBasis, level: Array, sfreq: float) -> None:
        self._basis, self._level, self._sfreq = basis, np.array(level, float), sfreq
        self._rows = basis.known * np.sqrt(c.HISTORY_S * sfreq)
        """All that it has seen, as a few orthogonal rows."""
        self._seen = self._rows @ basis.filters
        self._known = np.linalg.qr(self._seen.T)[0]
        self._count = 0.0

    def __call__(self, samples: Array) -> Array:
        size = max(1, round(c.PIECE_S * self._sfreq))
        pieces = np.array_split(samples, max(1, round(len(samples) / size)))
        return np.concatenate([self._step(piece) for piece in pieces])

    def _step(self, samples: Array) -> Array:
        basis, count = self._basis, len(samples)
        centred = (samples - self._level) * basis.good
        fading = np.exp(-count / self._sfreq / c.TRACKED_S)
        rows = np.concatenate([fading * self._rows, centred])
        seen = np.concatenate([fading * self._seen, centred @ basis.filters])
        powers, turn = np.linalg.eigh((seen * basis.weights) @ seen.T)
        powers, turn = powers[-c.TRACKED :], turn[:, -c.TRACKED :]
        self._rows, self._seen = turn.T @ rows, turn.T @ seen
        self._count = fading**2 * self._count + count
        chance = np.sqrt(basis.weights.sum() / basis.independent) + np.sqrt(self._count)
        edge = c.TRACKED_EDGE * chance**2
        if (strong := powers > edge).any():
            seen = self._seen[strong]
            known = seen @ self._known @ self._known.T
            known *= (np.vecdot(known, known) > c.KNOWN_SHARE * np.vecdot(seen, seen))[:, None]
            kept = (seen - known) * (1 - interference_shares(seen, basis))
            courses = turn[-count:, strong] * np.sqrt(1 - edge / powers[strong])
            estimate = courses @ self._rows[strong]
            estimate -= courses @ kept @ basis.patterns.T
        else:
            estimate = np.zeros_like(centred)
        self._level += (centred - estimate).mean(0) * min(1, count / self._sfreq / c.BASELINE_S)
        return np.asarray(estimate)


def _variances(seen: Array, basis: TrackingBasis) -> Array:
    """Of the interference, the brain and the noise (3, k, q) that best explain some patterns."""
    shapes = np.array([basis.outside, basis.brain, np.ones(len(basis.brain))])
    squares, floor = seen * seen, 1 / basis.independent
    weights = np.array(
        [basis.weights, 1 - basis.weights / (1.001 * basis.weights.max()), shapes[2]]
    )
    strengths = squares @ weights.T / np.vecdot(weights, shapes) * [1, 0.1, 0]
    for _ in range(c.SPLIT_STEPS):  # multiplicative updates of the Itakura-Saito fit
        strengths[:, 2] = np.maximum(strengths[:, 2], floor)
        inverse = 1 / (strengths @ shapes)
        strengths *= (squares * inverse * inverse) @ shapes.T / (inverse @ shapes.T)
    strengths[:, 2] = np.maximum(strengths[:, 2], floor)
    return np.asarray(strengths.T[..., None] * shapes[:, None])


def _claimed(seen: Array, variances: Array) -> Array:
    squares = seen * seen
    claimed = np.vecdot(squares, variances[0] / variances.sum(0))
    return np.asarray(claimed > c.CLAIMED_SHARE * squares.sum(1))


def interference_in(seen: Array, basis: TrackingBasis) -> Array:
    """Its field (k, channels) in each of some patterns (k, q) of which that prior claims most."""
    variances = _variances(seen, basis)
    own = seen * variances[0] / variances.sum(0) * _claimed(seen, variances)[:, None]
    return np.asarray(own @ basis.patterns.T)


def interference_shares(seen: Array, basis: TrackingBasis) -> Array:
    """Wiener's gain for each coordinate of such patterns."""
    outside, brain, noise = variances = _variances(seen, basis)
    weights = np.where(_claimed(seen, variances), c.BRAIN_WEIGHT, 1.0)[:, None]
    return np.asarray(outside / (outside + weights * brain + noise))
