"""The guard: which of the components that stand out come from the brain.

The components are uncorrelated time courses of unit variance, with patterns P. Any rotation of
them is as uncorrelated, so the brain's are sought among all combinations r. The one taken is that
whose pattern `P r` costs least under the brain's prior, relative to what the rest of the patterns
gain under the interference's prior by losing it:

    (rᵀ Pᵀ K_brain⁻¹ P r) · (rᵀ (Pᵀ K_outside⁻¹ P)⁻¹ r)

This is the likelihood ratio of interference to brain when the strengths are unknown. It is no part
of the papers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import complement, orthonormal, reject
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.priors import Detail, Priors
from rtmeg.methods.dssp.scan import best_dipole


@dataclass(frozen=True, eq=False)
class Attribution:
    brain: Array
    """Orthonormal combinations (r, k) of the time courses."""
    doubtful: Array
    """For each of them, whether interference would explain it about as well."""


def attribute(
    patterns: Array,
    ratios: Array,
    chance: Array,
    priors: Priors,
    rhythmic: Callable[[Array], bool],
    excluded: Array,
) -> Attribution:
    """Find the brain's combinations among r time courses.

    Args:
        patterns: Theirs, (channels, r).
        ratios: Their variances over the model's, (r,).
        chance: The variance of the noise in each pattern, (channels,).
        rhythmic: Whether a combination (r,) is as slow as the brain, and not a train of pulses.
        excluded: Orthonormal combinations (r, m) that are known to be interference.
    """
    noise_cost = c.CHANCE_MARGIN * chance @ np.diag(priors.brain)
    power = patterns.T @ patterns
    brain_cost = patterns.T @ priors.brain @ patterns
    outside_cost = patterns.T @ priors.outside @ patterns
    open_ = complement(excluded)
    taken, refused, doubtful = open_[:, :0], excluded, []
    while size := open_.shape[1]:
        rest = np.hstack([open_, refused])
        gain = np.linalg.inv(rest.T @ outside_cost @ rest)[:size, :size]
        likelihood_ratio, best = _least_product(
            open_.T @ (brain_cost + c.SMOOTHNESS * power) @ open_, gain
        )
        if likelihood_ratio > priors.likelihood_limit:
            break
        course = open_ @ best
        share = course**2 @ (1 / ratios)  # of its variance that the model accounts for
        mahalanobis = (course @ brain_cost @ course - noise_cost) / (course @ power @ course)
        focal = share < 1 / c.FOCAL_RATIO
        faint = share > 1 / c.FAINT_RATIO
        plausible = mahalanobis < priors.mahalanobis_limit or (
            faint and likelihood_ratio < c.FAINT_LIKELIHOOD_RATIO
        )
        if not plausible and mahalanobis < c.DISTANCE_MARGIN * priors.mahalanobis_limit:
            plausible = rhythmic(course)
        if plausible and (focal or likelihood_ratio < priors.likelihood_limit**2):
            taken = np.column_stack([taken, course])
            doubtful.append(
                max(
                    likelihood_ratio / priors.likelihood_limit,
                    mahalanobis / priors.mahalanobis_limit,
                )
                > c.DOUBT
            )
        else:
            refused = np.column_stack([refused, course])
        open_ = open_ @ complement(best[:, None])
    while (
        priors.detail
        and (dipolar := _dipolar(patterns, ratios, taken, excluded, priors.detail)) is not None
    ):
        taken = np.column_stack([taken, dipolar])
        doubtful.append(True)
    return Attribution(taken, np.array(doubtful, bool))


def _dipolar(
    patterns: Array, ratios: Array, taken: Array, excluded: Array, detail: Detail
) -> Array | None:
    """A further strong combination that one dipole explains in all its detail.

    At the rim of a small array, the likelihood ratio goes against any source in the brain. But only
    one that is really there fits a single current dipole.
    """
    rest = complement(np.hstack([taken, excluded]))
    shares, turn = np.linalg.eigh(rest.T / ratios @ rest)
    if not (rest := rest @ turn[:, shares < 1 / c.FAINT_RATIO]).size:
        return None
    fields = detail.weights @ patterns
    known = orthonormal(fields @ taken[:, 1 / ratios @ taken**2 < 1 / c.FOCAL_RATIO])
    span = orthonormal(unknown := reject(fields @ rest, known))
    best, share = best_dipole(span, known, detail.dipoles)
    if share < c.DIPOLE_SHARE:
        return None
    moments = orthonormal(reject(detail.dipoles[best].T.astype(float), known))
    course = rest @ np.linalg.lstsq(unknown, span @ np.linalg.svd(moments.T @ span)[2][0])[0]
    course /= np.linalg.norm(course)
    return course if course**2 @ (1 / ratios) < 1 / c.DIPOLE_RATIO else None


def _least_product(first: Array, second: Array) -> tuple[float, Array]:
    """The least `(rᵀ first r)(rᵀ second r)` over unit vectors r, and that r.

    It is the lowest eigenvector of `t first + second / t` for some t. The product has many local
    minima, so t is searched over its whole range.
    """
    a, b = (np.maximum(np.linalg.eigvalsh(each)[[0, -1]], 1e-150) for each in (first, second))
    factors = np.geomspace(b[0] / a[1], b[1] / a[0], c.SEARCH_STEPS)[:, None, None]
    trials = np.linalg.eigh(factors * first + second)[1][..., 0]
    best = trials[np.argmin(np.vecdot(trials @ first, trials) * np.vecdot(trials @ second, trials))]
    for _ in range(2):
        best = np.linalg.eigh(first / (best @ first @ best) + second / (best @ second @ best))[1][
            :, 0
        ]
    return float((best @ first @ best) * (best @ second @ best)), best
