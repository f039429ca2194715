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

DIPOLE_FIT = 0.85
"""Share of a pattern's power that the best dipole of the grid must explain."""
MISFIT = (0.006, 0.03)
"""Share that the sources around it may leave unexplained: deep down, and near the sensors."""
DOUBT = 8
"""A pattern that leaks up to this many times the limit is spared if it passes both fits."""
NEIGHBOURS, PATCH_RANK = 33, 12
MOST_SOURCES, MOST_PATCHES = 8, 3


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
    misfit: Array
    """What is allowed at each position."""
    leak: Array
    """For each size of subspace, the share that a very superficial dipole has outside it."""


def brain_model(lead: Array, points: Array, basis: Array, wide: int) -> BrainModel:
    """Calibrate the guard on a lead field (channels, n, 3) and all its Gram eigenvectors."""
    fields = lead.transpose(1, 2, 0)
    power, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
    power = np.maximum(power[:, 1:], 1e-12 * power.max())
    dipoles = (axes[:, :, 1:] / np.sqrt(power)[:, None]).transpose(0, 2, 1) @ fields
    dipoles = dipoles.astype(np.float32)
    spectra = (dipoles.reshape(-1, len(basis)) @ basis[:, ::-1].astype(np.float32)) ** 2
    outside = np.cumsum(spectra, axis=1)[:, ::-1]
    leak = np.percentile(outside[::3], 95, axis=0)
    limit = float(np.clip(1.5 * leak[wide], 1e-3, 0.05))
    misfit = np.clip(20 * outside[:, wide].reshape(-1, 2).max(1), *MISFIT)
    return BrainModel(basis[:, :wide].copy(), limit, points, dipoles, misfit, leak)


def spare(patterns: Array, model: BrainModel) -> tuple[Array, Array]:
    """Split the patterns of uncorrelated unit-variance time courses into (interference, brain).

    The principal vectors mix the two freely, so the whole span is searched for brain fields.
    The interference is what remains uncorrelated with them.
    """
    span = orthonormal(patterns)
    suspects = _within(span, model.wide, DOUBT * model.limit)
    if not suspects.shape[1]:
        return patterns, suspects
    # A dipole fixes the mixture far more precisely than the least leak does, so it goes first.
    brain = _dipolar(span, min(suspects.shape[1], MOST_SOURCES), model)
    unexplained = suspects @ complement(orthonormal(suspects.T @ brain))
    for count, field in enumerate(_within(unexplained, model.wide, model.limit).T):
        refine = count < MOST_PATCHES and span.shape[1] > suspects.shape[1]
        field = _refined(field[:, None], span, brain, model) if refine else field[:, None]
        brain = np.hstack([brain, orthonormal(reject(field, brain))])
    courses = orthonormal(np.linalg.lstsq(patterns, brain)[0])
    return patterns @ complement(courses), patterns @ courses


def _within(span: Array, basis: Array, limit: float) -> Array:
    """The directions of `span` with less than `limit` of their power outside `basis`."""
    rest = reject(span, basis)
    shares, directions = np.linalg.eigh(rest.T @ rest)
    chosen: Array = span @ directions[:, shares < limit]
    return chosen


def _dipolar(span: Array, most: int, model: BrainModel) -> Array:
    """The directions of `span` that one dipole each explains, by RAP-MUSIC."""
    brain = span[:, :0]
    while brain.shape[1] < most:
        best, fit = _scan(span @ complement(span.T @ brain), brain, model)
        if fit < DIPOLE_FIT:
            break
        more = _within(span, _with_patch(brain, best, model), model.misfit[best])
        more = _within(more, model.wide, DOUBT * model.limit)
        if more.shape[1] <= brain.shape[1]:
            break
        brain = more
    return brain


def _refined(field: Array, span: Array, brain: Array, model: BrainModel) -> Array:
    """The direction of `span` that a few synchronous sources explain, if `field` is close to it."""
    basis, rest = brain, span @ complement(span.T @ brain)
    for _ in range(MOST_PATCHES):
        best, _ = _scan(orthonormal(reject(field, basis)), basis, model)
        basis = _with_patch(basis, best, model)
        close = _within(rest, basis, MISFIT[0])[:, :1]
        if close.size and abs(close.T @ field).item() > 0.5:
            return close
    return field


def _scan(span: Array, known: Array, model: BrainModel) -> tuple[int, float]:
    """The dipole that best fits `span` once `known` is projected out, and the share it explains."""
    flat = model.dipoles.reshape(-1, len(span))
    seen = (flat @ np.hstack([known, span]).astype(np.float32)).reshape(len(model.points), 2, -1)
    old, new = np.split(seen, [known.shape[1]], axis=2)
    a, b, c = _products(new)
    d, e, f = _products(old)
    d, f = 1.001 - d, 1.001 - f
    # The larger generalised eigenvalue of [[a, b], [b, c]] against [[d, -e], [-e, f]].
    half, area = (a * f + c * d + 2 * b * e) / 2, d * f - e * e
    fits = (half + np.sqrt(np.maximum(half**2 - area * (a * c - b * b), 0))) / area
    return int(fits.argmax()), float(fits.max())


def _products(pairs: Array) -> tuple[Array, Array, Array]:
    x, y = pairs[:, 0].astype(float), pairs[:, 1].astype(float)
    return np.vecdot(x, x), np.vecdot(x, y), np.vecdot(y, y)


def _with_patch(basis: Array, centre: int, model: BrainModel) -> Array:
    """`basis`, extended by the fields of the sources around one point of the grid."""
    distances = np.linalg.norm(model.points - model.points[centre], axis=1)
    near = model.dipoles[np.argsort(distances)[:NEIGHBOURS]].reshape(-1, len(basis)).astype(float)
    patch = near.T @ np.linalg.eigh(near @ near.T)[1][:, -PATCH_RANK:]
    return np.hstack([basis, orthonormal(reject(patch, basis), 1e-4)])
