"""Free the brain's components and those of interference from each other.

Over a short time they correlate by chance, so no rotation of the components parts them exactly.
With F for the brain's patterns and U for the others, this finds the `F + U α` and `U + F β` that
are most likely given both priors, and given that the two groups are independent in every band
(block-wise joint diagonalisation; Pham and Cardoso 2001). A band in which one group is weak shows
the other's pattern almost alone.
"""

from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.spectra import Bands


class Costs(NamedTuple):
    """`Pᵀ K⁻¹ P` of some patterns P for each prior K, and `Pᵀ P`; all (r, r)."""

    brain: Array
    outside: Array
    power: Array


def unmix(count: int, model: Array, bands: Bands, costs: Costs, size: int) -> Array:
    """The matrix (r, r) that turns the patterns P of r unit-variance time courses into pure ones.

    Args:
        count: How many of them, the first, are interference. The rest are brain.
        model: Their covariance under the background's model, (r, r).
        bands: Their covariances between `UNMIXING_EDGES_HZ`.
        costs: Of the patterns.
        size: The number of channels.
    """
    mixing, used = np.eye(len(model)), bands.counts > 0
    loading = c.BAND_LOADING * (1 + 10 * len(model) / bands.counts[used])[:, None, None] * model
    covs = np.concatenate([mixing[None], bands.covs[used] + loading])
    samples = np.concatenate([[c.FITTED_SAMPLES], c.INDEPENDENT * bands.counts[used]])
    for _ in range(c.UNMIXING_STEPS):
        filters = np.linalg.inv(mixing)
        now = Costs(*(mixing.T @ cost @ mixing for cost in costs))
        mixing = mixing @ _step(filters @ covs @ filters.T, samples, now, count, size)
    return mixing


def _step(covs: Array, samples: Array, costs: Costs, count: int, size: int) -> Array:
    """One step of Fisher scoring in α and β."""
    u, f = slice(count), slice(count, None)
    brain, outside, power = costs
    inverse_u, inverse_f = np.linalg.inv(covs[:, u, u]), np.linalg.inv(covs[:, f, f])
    scale_f = size * np.linalg.inv(brain[f, f] + c.LEAST_DISTANCE * power[f, f])
    scale_u = c.OUTSIDE_TRUST * size * np.linalg.inv(outside[u, u] + c.LEAST_DISTANCE * power[u, u])

    def curvature(left: Array, right: Array) -> Array:
        products = np.tensordot(samples[:, None, None] * left, right, (0, 0))
        return products.transpose(0, 2, 1, 3).reshape(brain[u, f].size, -1)

    alpha = curvature(inverse_u, covs[:, f, f]) + np.kron(brain[u, u], scale_f)
    beta = curvature(covs[:, u, u], inverse_f) + np.kron(scale_u, outside[f, f])
    both = samples.sum() * np.eye(len(alpha))
    slopes = [
        np.tensordot(samples, inverse_u @ covs[:, u, f], 1) - brain[u, f] @ scale_f,
        np.tensordot(samples, covs[:, u, f] @ inverse_f, 1) - scale_u @ outside[u, f],
    ]
    steps = np.linalg.solve(np.block([[alpha, both], [both, beta]]), np.ravel(slopes))
    change = np.eye(len(power))
    change[u, f], change[f, u] = (part := steps.reshape(2, count, -1))[0], part[1].T
    return change
