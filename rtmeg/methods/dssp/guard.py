"""Tell strong brain sources from interference among the components that DSSP found.

No finite basis holds a source's whole field. The rest leaks outside, where a strong source
stands above the noise and so enters the intersection. Its field still differs from interference:
along the lead field's Gram eigenvectors its power falls as the eigenvalues do. The mean ratio of
the two, a squared Mahalanobis distance, is about 1 for sources in the brain and far higher for
interference.

The principal vectors mix brain and interference freely, and a wrong unmixing distorts the source.
So the time courses are first parted by speed, which leaves few candidates to mix, and the
mixture within each group is then fixed by fitting patches of dipoles.

This is no part of the papers.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import complement, orthonormal, reject
from rtmeg.methods.dssp.scan import best_dipole
from rtmeg.methods.dssp.subspace import leak_outside, unit_dipoles

FAST_DISTANCE, SLOW_DISTANCE = 14.0, 3.0
"""The most that is spared. Moving metal is slow, and its many fields combine to a low distance."""
DOUBT = 3.0
"""Distances of sources in the brain differ by about this factor, with depth and orientation."""
ROOMY = 0.15
"""Share of the channels' space beyond any source's reach, from which the limits apply in full."""
DIPOLE_FIT = 0.9
"""In smaller arrays, what exceeds the lowered limit is spared if a dipole explains this share."""
FAST_SHARE = 0.05
"""A time course is fast when this share of its variance passes the high-pass."""
HIGH_PASS_S = 0.08
"""Taking away a moving mean of this length three times stops breathing and the pulse."""
MISMATCH = 0.03
"""Share of a source's power that a wrong head model spreads beyond its patch."""
NEIGHBOURS, PATCH_RANK, MOST_PATCHES = 19, 10, 6
"""A patch is a grid point with its 18 nearest; ten of its fields hold any source within it."""


@dataclass(frozen=True)
class BrainModel:
    """What the guard knows of the sources that it protects."""

    mahalanobis: Array
    """Maps a unit field to a vector whose norm is that distance, (channels, channels)."""
    misfit: Array
    """The same for what a patch of dipoles leaves of it."""
    contrast: float
    """1 where the array leaves the brain's fields much room, and less where it leaves little."""
    points: Array
    """Source positions, (n, 3)."""
    dipoles: Array
    """Two orthonormal fields for each position, (n, 2, channels)."""
    leak: Array
    """For each size of subspace, the share that a very superficial dipole has outside it."""


def brain_model(
    lead: Array, points: Array, values: Array, vectors: Array, error: float
) -> BrainModel:
    """From a lead field (channels, n, 3) and the decomposition of its Gram matrix.

    `error` is the share of a source's power that no model explains, as from wrong sensor gains.
    """
    dipoles = unit_dipoles(lead)
    leak = leak_outside(dipoles, vectors)
    expected = len(values) * values[:, None] / values.sum()
    mahalanobis, misfit = (vectors.T / np.sqrt(share * expected + error) for share in (1, MISMATCH))
    contrast = float(np.clip(np.mean(1 / (expected + error)) * error / ROOMY, 0.2, 1))
    return BrainModel(mahalanobis, misfit, contrast, points, dipoles.astype(np.float32), leak)


def fast_directions(courses: Array, sfreq: float) -> Array:
    """Orthonormal combinations of `courses` (samples, r) with power above about 2.5 Hz.

    The filter is causal and short, so a source that began a moment ago already counts.
    """
    size = max(2, round(HIGH_PASS_S * sfreq))
    if len(courses) < 4 * size:  # too early to tell, so the doubt favours the brain
        return np.eye(courses.shape[1])
    for _ in range(3):
        sums = np.cumsum(courses, axis=0)
        courses = courses[size:] - (sums[size:] - sums[:-size]) / size
    shares, directions = np.linalg.eigh(courses.T @ courses / len(courses))
    fast: Array = directions[:, shares > FAST_SHARE]
    return fast


def spare(patterns: Array, fast: Array, model: BrainModel) -> tuple[Array, Array]:
    """Split the patterns of uncorrelated unit-variance time courses into (interference, brain).

    `fast` comes from `fast_directions`. The interference is uncorrelated with what is spared.
    """
    spared = fast @ _brain_courses(patterns @ fast, FAST_DISTANCE, model)
    rest = complement(spared)
    limit = max(SLOW_DISTANCE, 0.7 * FAST_DISTANCE / max(1, rest.shape[1]))
    spared = np.hstack([spared, rest @ _brain_courses(patterns @ rest, limit, model)])
    return patterns @ complement(spared), patterns @ spared


def _brain_courses(patterns: Array, limit: float, model: BrainModel) -> Array:
    """Orthonormal combinations of the time courses whose fields the brain explains."""
    span = orthonormal(patterns)
    distances, directions = _ascending(model.mahalanobis @ span)
    count = int(np.sum(distances < limit * model.contrast))
    if count < (most := int(np.sum(distances < limit))):
        count = max(count, _count_dipoles(span, most, model))
    limit *= model.contrast
    # The difference of two similar sources is weak and unlikely, but together they are not.
    while 0 < count < len(distances) and distances[count] < DOUBT * limit:
        together = patterns @ _courses(patterns, span @ directions[:, : count + 1])
        if np.sum((model.mahalanobis @ together) ** 2) > limit / DOUBT * np.sum(together**2):
            break
        count += 1
    if 0 < count < min(span.shape[1], MOST_PATCHES):
        patches = orthonormal(model.misfit @ _patches(span @ directions[:, :count], model))
        directions = _ascending(reject(model.misfit @ span, patches))[1]
    return _courses(patterns, span @ directions[:, :count])


def _courses(patterns: Array, fields: Array) -> Array:
    return orthonormal(np.linalg.lstsq(patterns, fields)[0])


def _count_dipoles(span: Array, most: int, model: BrainModel) -> int:
    found = span[:, :0]
    while found.shape[1] < most:
        rest = span @ complement(span.T @ found)
        best, fit = best_dipole(rest, found, model.dipoles)
        moments, _, directions = np.linalg.svd(model.dipoles[best] @ rest)
        pair = np.column_stack([rest @ directions[0], moments[:, 0] @ model.dipoles[best]])
        own, expected = np.sum((model.mahalanobis @ pair) ** 2, axis=0)
        # A deep dipole fits a distant source's smooth field too, but is far more likely.
        if fit < DIPOLE_FIT or own > DOUBT * expected:
            break
        found = np.hstack([found, pair[:, :1]])
    return int(found.shape[1])


def _ascending(weighted: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(weighted.T @ weighted)
    return values, vectors


def _patches(fields: Array, model: BrainModel) -> Array:
    """An orthonormal basis of the patches that explain `fields`, found as in RAP-MUSIC."""
    basis = fields[:, :0]
    for _ in range(min(fields.shape[1] + 2, MOST_PATCHES)):
        rest, sizes, _ = np.linalg.svd(reject(fields, basis), full_matrices=False)
        if not (unexplained := sizes**2 > 0.01).any():
            break
        basis = _with_patch(
            basis, best_dipole(rest[:, unexplained], basis, model.dipoles)[0], model
        )
    return basis


def _with_patch(basis: Array, centre: int, model: BrainModel) -> Array:
    """`basis`, extended by the fields of the sources around one point of the grid."""
    distances = np.linalg.norm(model.points - model.points[centre], axis=1)
    near = model.dipoles[np.argsort(distances)[:NEIGHBOURS]].reshape(-1, len(basis)).astype(float)
    patch = near.T @ np.linalg.eigh(near @ near.T)[1][:, -PATCH_RANK:]
    return np.hstack([basis, orthonormal(reject(patch, basis), 1e-4)])
