"""Expanded SSS: weights on the multipole expansion that favour a depth.

Özkurt 2009 (PhD thesis, University of Pittsburgh), section 3.4.
"""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import principal, scaled_pinv


def degrees(order: int) -> Array:
    """The degree l of each term of an internal expansion, in MNE's order."""
    each = np.arange(1, order + 1)
    return np.repeat(each, 2 * each + 1)


def _eigenvalues(degree: Array, ratio: float) -> Array:
    """Equation 3.41, with `ratio` the separating radius over the outer radius."""
    values: Array = (1 - ratio**3) * ratio ** (2 * degree) / (1 - ratio ** (2 * degree + 3))
    return values


def eigenvalue_weights(order: int, ratio: float, deep: bool = True) -> Array:
    """Equation 3.43 for the deep part; its reciprocal, equation 3.45, for the superficial."""
    degree = degrees(order)
    weights: Array = (2 * degree + 3) / 3 * _eigenvalues(degree, ratio)
    return weights if deep else 1 / weights


def sharp_weights(order: int, ratio: float, deep: bool = True, share: float = 0.99) -> Array:
    """Section 3.4.1: keep the fewest whole degrees that hold `share` of the eigenvalues' sum."""
    degree = degrees(order)
    values = _eigenvalues(degree, ratio) ** (1 if deep else -1)
    ahead = np.array([values[degree < d if deep else degree > d].sum() for d in degree])
    weights: Array = (ahead < share * values.sum()).astype(float)
    return weights


def reweigh(basis: Array, weights: Array) -> tuple[Array, Array, float]:
    """Equation 3.49, `S F S⁺`, as two factors, and the condition number of S."""
    inverse, condition = scaled_pinv(basis)
    return basis * weights, inverse, condition


def data_subspace(cov: Array, count: int) -> Array:
    """D of equation 3.52: the leading eigenvectors of the internal part's covariance."""
    return principal(cov)[1][:, :count]
