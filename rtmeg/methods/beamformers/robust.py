"""Regularisation that keeps a beamformer from cancelling a source anywhere in its region.

A minimum-variance filter cancels a source of power p whose field differs by e from the constraint,
once `p eᵀ C⁻¹ e` nears 1 (Cox 1973). So C gains the covariance of the likely differences, in
proportion to p: those over the region, and an error of the model. A weak source thus gets a filter
that adapts freely, and a strong one a filter whose gain is even (compare Er and Cantoni 1985).
"""

from collections.abc import Sequence

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal

EVENNESS = 10.0
"""Weight of the gain's errors over the region, against that of the output's power. With it a
strong source at the rim keeps about two thirds of its amplitude. More costs a weak one clarity."""
MODEL_ERROR = 0.02
"""Share of a source's power that is loaded on the diagonal, for a field that is 10 % off."""
SAMPLES_EACH, OWN_SAMPLES_EACH = 1.0, 6.0
"""Independent samples for each direction in which a filter adapts. It needs more when it is
applied to the very data that it was fitted on, where chance correlations cancel its source."""
LEAST_LOADING = 0.01
"""Share of the mean eigenvalue, for directions that operators above have emptied."""
STEPS = 3
"""The power is that of the filter before, which lets less through with each step."""
MOMENTS = 2
"""A region's mean field has two visible orientations."""


def learnable(courses: Array, count: int, own: bool) -> float:
    """The directions that can be learnt from `count` samples like `courses` (samples, k).

    Their number of independent samples follows Bartlett (1946). `own` tells whether the filter is
    for these same samples.
    """
    power = abs(np.fft.rfft(courses - courses.mean(0), axis=0)) ** 2
    # Each periodogram ordinate is exponential, which doubles its mean square.
    share = np.mean(power, axis=0) ** 2 / (np.mean(power**2, axis=0) / 2 + 1e-300)
    independent = count * float(np.clip(share.min(), 1 / len(courses), 1))
    return independent / (OWN_SAMPLES_EACH if own else SAMPLES_EACH)


class Regulariser:
    """For one whitened covariance `cov` of this `rank`."""

    def __init__(self, cov: Array, rank: int) -> None:
        self._values, self._vectors = principal(cov)
        self._least = LEAST_LOADING * (float(self._values.sum()) / rank or 1.0)

    def solve(self, factors: Sequence[Array], directions: float, columns: Array) -> Array:
        """`C⁻¹ columns`, with C regularised for the regions that have these Gram `factors`.

        The filters that follow from it adapt in no more than so many `directions`.
        """
        turned = [self._vectors.T @ factor for factor in factors]
        leading = [np.linalg.svd(each, full_matrices=False)[:2] for each in turned]
        fields = np.hstack([vectors[:, :MOMENTS] for vectors, _ in leading])
        owners = np.concatenate([[i] * len(s[:MOMENTS]) for i, (_, s) in enumerate(leading)])
        floor = max(self._least, self._loading_for(directions))
        solved = fields
        for step in range(STEPS):
            filters = solved @ np.linalg.pinv(fields.T @ solved, 1e-8)
            powers = np.bincount(owners, self._values @ filters**2)
            spread = np.hstack(
                [
                    vectors[:, MOMENTS:] * values[MOMENTS:] / values[0] * np.sqrt(EVENNESS * power)
                    for (vectors, values), power in zip(leading, powers, strict=True)
                ]
            )
            diagonal = self._values + max(floor, MODEL_ERROR * powers.max())
            solved = _solve(
                diagonal, spread, fields if step < STEPS - 1 else self._vectors.T @ columns
            )
        return np.asarray(self._vectors @ solved)

    def _loading_for(self, directions: float) -> float:
        """The least loading that leaves so many degrees of freedom."""
        trials = self._least * np.geomspace(1, 1e6, 60)
        freedom = np.sum(self._values / (self._values + trials[:, None]), axis=1)
        return float(np.interp(-directions, -freedom, trials))


def _solve(diagonal: Array, spread: Array, columns: Array) -> Array:
    """With the matrix `diag(diagonal) + spread @ spread.T`, by Woodbury's identity."""
    scaled = spread / diagonal[:, None]
    core = np.eye(spread.shape[1]) + spread.T @ scaled
    return np.asarray(
        columns / diagonal[:, None] - scaled @ np.linalg.solve(core, scaled.T @ columns)
    )
