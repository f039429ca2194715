"""Find the dipole that lies best in a span of fields, as in RAP-MUSIC."""

import numpy as np

from rtmeg.arrays import Array


def best_dipole(span: Array, known: Array, dipoles: Array) -> tuple[int, float]:
    """The dipole that best fits `span` once `known` is projected out, and the share it explains.

    `dipoles` are two orthonormal fields for each place, (n, 2, channels).
    """
    flat = dipoles.reshape(-1, len(span))
    seen = (flat @ np.hstack([known, span]).astype(np.float32)).reshape(len(dipoles), 2, -1)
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
