"""From a region's three moment filters to one signed channel, and how well that channel does."""

from collections.abc import Sequence

import numpy as np

from rtmeg.arrays import Array

SILENT = 0.2
"""Orientations whose field is weaker than this share of the strongest are not estimated."""


def visible_orientations(lead: Array) -> Array:
    """Orthonormal orientations (3, k) in which the field `lead` (channels, 3) can be measured."""
    _, values, axes = np.linalg.svd(lead, full_matrices=False)
    kept: Array = axes[values >= SILENT * values[0]].T
    return kept


def strongest_orientation(filters: Array, cov: Array, previous: Array | None = None) -> Array:
    """The direction of most power behind `filters` (3, channels), with the sign of `previous`.

    Power is taken over each direction's noise gain, or the noisiest direction would win.
    """
    axes, gains, rows = np.linalg.svd(filters, full_matrices=False)
    kept = gains > 1e-3 * gains[0]
    best = np.linalg.eigh(rows[kept] @ cov @ rows[kept].T)[1][:, -1]
    direction: Array = axes[:, kept] @ (gains[kept] * best)
    direction /= np.linalg.norm(direction)
    sign = direction[np.argmax(abs(direction))] if previous is None else direction @ previous
    return direction if sign >= 0 else -direction


def crosstalk(weights: Array, leads: Sequence[Array]) -> Array:
    """Power in each output (rows) from each region's sources (columns), over that from its own.

    `leads` are factors (channels, k) of the regions' Gram matrices; the first belong to the rows
    of `weights`, in order.
    """
    power = np.array([np.sum((weights @ lead) ** 2, axis=1) for lead in leads]).T
    ratio: Array = power / np.maximum(np.diag(power), 1e-300)[:, None]
    return ratio
