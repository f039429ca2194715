"""Tell strong brain sources from interference among the components that DSSP found.

No finite basis holds a source's whole field. The rest leaks outside, where a strong source
stands above the noise and so enters the intersection. Its field still differs from interference
in two ways: nearly all of it lies within a wider basis of the lead field, and a dipole
explains it.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.linalg import complement, orthonormal, reject

DIPOLE_FIT = 0.9
"""Share of a pattern's power that the best dipole of the grid must explain."""
PATCH_MISFIT = 0.008
"""Share that the sources around that dipole may leave unexplained."""
DOUBT = 6
"""A pattern that leaks up to this many times the limit is spared if it passes both fits."""
NEIGHBOURS, PATCH_RANK = 19, 10


@dataclass(frozen=True)
class BrainModel:
    """What the guard knows of the sources that it protects."""

    wide: Array
    """Orthonormal basis that holds nearly all of any source's field, (channels, k)."""
    limit: float
    """A pattern with a smaller share of its power outside `wide` comes from the brain."""
    points: Array
    """Source positions, (n, 3)."""
    dipoles: Array
    """Two orthonormal fields for each position, (n, 2, channels)."""


def brain_model(lead: Array, points: Array, wide: Array) -> BrainModel:
    """Calibrate the guard on a lead field of shape (channels, n, 3)."""
    fields = lead.transpose(1, 2, 0)
    power, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
    power = np.maximum(power[:, 1:], 1e-12 * power.max())
    dipoles = (axes[:, :, 1:] / np.sqrt(power)[:, None]).transpose(0, 2, 1) @ fields
    limit = float(np.clip(1.5 * leak(dipoles, wide), 1e-3, 0.05))
    return BrainModel(wide, limit, points, dipoles.astype(np.float32))


def leak(dipoles: Array, basis: Array) -> float:
    """The share of its power that one of the most superficial dipoles has outside `basis`."""
    flat = dipoles.reshape(-1, len(basis))
    return float(np.percentile(np.sum(flat**2, 1) - np.sum((flat @ basis) ** 2, 1), 95))


def spare(patterns: Array, model: BrainModel) -> tuple[Array, Array]:
    """Split the patterns of uncorrelated unit-variance time courses into (interference, brain).

    The principal vectors mix the two freely, so the whole span is searched for brain fields.
    The interference is what remains uncorrelated with them.
    """
    span = orthonormal(patterns)
    suspects = _within(span, model.wide, DOUBT * model.limit)
    if not suspects.shape[1]:
        return patterns, suspects
    brain = span[:, :0]
    # A dipole fixes the mixture far more precisely than the least leak does, so it goes first.
    while brain.shape[1] < suspects.shape[1] and (patch := _patch(span, brain, model)) is not None:
        more = _within(span, orthonormal(np.hstack([brain, patch])), PATCH_MISFIT)
        more = _within(more, model.wide, DOUBT * model.limit)
        if more.shape[1] <= brain.shape[1]:
            break
        brain = more
    unexplained = suspects @ complement(orthonormal(suspects.T @ brain))
    brain = np.hstack([brain, _within(unexplained, model.wide, model.limit)])
    courses = orthonormal(np.linalg.lstsq(patterns, brain)[0])
    return patterns @ complement(courses), patterns @ courses


def _within(span: Array, basis: Array, limit: float) -> Array:
    """The directions of `span` with less than `limit` of their power outside `basis`."""
    rest = reject(span, basis)
    shares, directions = np.linalg.eigh(rest.T @ rest)
    chosen: Array = span @ directions[:, shares < limit]
    return chosen


def _patch(span: Array, known: Array, model: BrainModel) -> Array | None:
    """The fields around the dipole that best fits `span` beyond `known`, if it fits well.

    This is one step of RAP-MUSIC (Mosher and Leahy 1999).
    """
    rest = span @ complement(span.T @ known)
    flat = model.dipoles.reshape(-1, len(span))
    seen = (flat @ np.hstack([known, rest]).astype(np.float32)).reshape(len(model.points), 2, -1)
    old, new = np.split(seen, [known.shape[1]], axis=2)
    novel = 1.001 * np.eye(2) - old @ old.transpose(0, 2, 1)
    fits = np.linalg.solve(novel, new @ new.transpose(0, 2, 1))
    half = np.trace(fits, axis1=1, axis2=2) / 2
    best = half + np.sqrt(np.maximum(half**2 - np.linalg.det(fits), 0))  # the larger eigenvalue
    if best.max() < DIPOLE_FIT:
        return None
    distances = np.linalg.norm(model.points - model.points[best.argmax()], axis=1)
    near = model.dipoles[np.argsort(distances)[:NEIGHBOURS]]
    return orthonormal(near.reshape(-1, len(span)).T.astype(float))[:, :PATCH_RANK]
