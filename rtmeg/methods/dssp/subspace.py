"""How large the signal subspace has to be, and what sources leave outside it."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp.intersection import noise_edge

LEAK_OVER_NOISE = 0.15, 0.6
"""The variance, over that of noise, which ongoing brain activity may have outside: as a rule,
and at most. Beyond a third of the channels, each further dimension costs much suppression."""


def needed_dimension(cov: Array, values: Array, vectors: Array, least: int) -> int:
    """The size of subspace at which ongoing brain activity sinks into the noise outside.

    `values` and `vectors` decompose the lead field's Gram matrix. The data's middle eigenvalues,
    which a few strong sources hardly move, tell how far above the noise that spectrum lies.
    """
    near, far = vectors[:, :least], vectors[:, -min(60, len(values) // 3) :]
    outer = np.maximum(np.linalg.eigvalsh(far.T @ cov @ far)[::-1], 0)
    noise = float(outer[noise_edge(outer)[0] :].mean())
    middle = slice(least // 3, least // 2 + 1)
    inner = np.linalg.eigvalsh(near.T @ cov @ near)[::-1]
    level = float(np.median((inner[middle] - noise) / values[middle]))
    wanted, needed = (int(np.sum(level * values > leak * noise)) for leak in LEAK_OVER_NOISE)
    return max(least, min(wanted, len(values) // 3), min(needed, int(0.6 * len(values))))


def unit_dipoles(lead: Array) -> Array:
    """The two strongest orthonormal fields (n, 2, channels) at each place of `lead`."""
    fields = lead.transpose(1, 2, 0)
    power, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
    power = np.maximum(power[:, 1:], 1e-12 * power.max())
    return np.asarray((axes[:, :, 1:] / np.sqrt(power)[:, None]).transpose(0, 2, 1) @ fields)


def leak_outside(dipoles: Array, vectors: Array) -> Array:
    """For each number of the Gram `vectors`, the share of a very superficial dipole beyond them."""
    spectra = (dipoles[:: 1 + len(dipoles) // 500].reshape(-1, len(vectors)) @ vectors) ** 2
    return np.asarray(np.percentile(np.cumsum(spectra[:, ::-1], axis=1)[:, ::-1], 95, axis=0))
