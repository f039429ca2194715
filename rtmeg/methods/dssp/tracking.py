"""Follow interference from block to block while no fit knows it (docs/gdssp.md, step 8).

This is an incremental singular value decomposition of the latest samples, which
starts from the fit's own patterns. Each pattern is then split between the two priors and the noise.
"""

from dataclasses import dataclass
from functools import cached_property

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
    """(channels, q) in SI units. Every block reads them, so they are in single precision."""
    shapes: Array
    """(3, q): the variances of the interference, the brain and the noise, each with a mean of 1."""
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

    def seen(self, samples: Array) -> Array:
        """(n, channels) in these coordinates."""
        return (samples.astype(np.float32) @ self.filters).astype(float)

    def fields(self, seen: Array) -> Array:
        """The way back."""
        return (seen.astype(np.float32) @ self.patterns.T).astype(float)

    @cached_property
    def first_strengths(self) -> Array:
        """(q, 3): from a pattern's squares to a first guess at the strength of each shape."""
        rest = 1 - self.weights / (1.001 * self.weights.max())
        weights = np.array([self.weights, rest, self.shapes[2]])
        return np.asarray(weights.T / np.vecdot(weights, self.shapes) * [1, 0.1, 0])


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
        whitener.filters(solved @ inverse).astype(np.float32, "C"),
        whitener.patterns(span @ inverse).astype(np.float32, "C"),
        np.array([outside / outside.mean(), variances / variances.mean(), np.ones(len(outside))]),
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
        self._seen = basis.seen(self._rows)
        self._known = np.linalg.qr(self._seen.T)[0]
        self._count, self._piece = 0.0, max(1, round(c.PIECE_S * sfreq))

    def __call__(self, samples: Array) -> Array:
        if (pieces := round(len(samples) / self._piece)) <= 1:
            return self._step(samples)
        return np.concatenate([self._step(each) for each in np.array_split(samples, pieces)])

    def catch_up(self, past: Array) -> None:
        """Learn from the samples before an alarm, while the block that raised it waits.

        Whatever is fast and new would have raised it sooner, so all but the last piece enter as
        their means, in a single step.
        """
        size = self._piece
        if len(early := past[len(past) % size : -size]):
            self._step(early.reshape(-1, size, past.shape[1]).mean(1), size)
        self._step(past[-size:])

    def _step(self, samples: Array, each: int = 1) -> Array:
        """Each of the rows is the mean of so many samples."""
        basis, count = self._basis, each * len(samples)
        centred = (samples - self._level) * (each**0.5 * basis.good)
        fading = np.exp(-count / self._sfreq / c.TRACKED_S)
        rows = np.concatenate([fading * self._rows, centred])
        seen = np.concatenate([fading * self._seen, basis.seen(centred)])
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
            courses = turn[-len(samples) :, strong] * np.sqrt(1 - edge / powers[strong])
            estimate = courses @ (self._rows[strong] - basis.fields(kept))
        else:
            estimate = np.zeros_like(centred)
        share = min(1, count / self._sfreq / c.BASELINE_S)
        self._level += (centred - estimate).sum(0) * (share / len(samples) / each**0.5)
        return np.asarray(estimate)


def _variances(seen: Array, basis: TrackingBasis) -> Array:
    """Of the interference, the brain and the noise (3, k, q) that best explain some patterns."""
    shapes, squares, floors = basis.shapes, seen * seen, np.array([0, 0, 1 / basis.independent])
    strengths = np.maximum(squares @ basis.first_strengths, floors)
    for _ in range(c.SPLIT_STEPS):  # multiplicative updates of the Itakura-Saito fit
        inverse = 1 / (strengths @ shapes)
        strengths *= (squares * inverse * inverse) @ shapes.T / (inverse @ shapes.T)
        strengths = np.maximum(strengths, floors)
    return np.asarray(strengths.T[..., None] * shapes[:, None])


def _claimed(seen: Array, variances: Array) -> Array:
    squares = seen * seen
    claimed = np.vecdot(squares, variances[0] / variances.sum(0))
    return np.asarray(claimed > c.CLAIMED_SHARE * squares.sum(1))


def interference_in(seen: Array, basis: TrackingBasis) -> Array:
    """Its field (k, channels) in each of some patterns (k, q) of which that prior claims most."""
    variances = _variances(seen, basis)
    own = seen * variances[0] / variances.sum(0) * _claimed(seen, variances)[:, None]
    return basis.fields(own)


def interference_shares(seen: Array, basis: TrackingBasis) -> Array:
    """Wiener's gain for each coordinate of such patterns."""
    outside, brain, noise = variances = _variances(seen, basis)
    weights = np.where(_claimed(seen, variances), c.BRAIN_WEIGHT, 1.0)[:, None]
    return np.asarray(outside / (outside + weights * brain + noise))
