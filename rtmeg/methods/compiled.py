"""The block path's steps as loops, which Numba compiles once and then reads from its cache.

Each stands in for the NumPy function of its name, which documents it; see `twins.py`. Compiled
code checks no index, so each begins by checking its arrays' shapes.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from rtmeg.arrays import Array

Loop = Callable[..., Any]
FAST = {"reassoc", "contract"}
"""Sums may be reordered, so that they use vector instructions. NaN keeps its meaning."""
VECTOR, MATRIX = (types.Array(types.float64, n, "C", readonly=True) for n in (1, 2))
VECTOR32, MATRIX32 = (types.Array(types.float32, n, "C", readonly=True) for n in (1, 2))
INDICES = types.Array(types.int64, 1, "C", readonly=True)
WRITTEN, FLAG, COUNT, NUMBER = types.float64[:, ::1], types.boolean, types.int64, types.float64
LOOPS: dict[str, Loop] = {}

OPTIONS: Any = {"fastmath": FAST, "error_model": "numpy", "no_cfunc_wrapper": True}
_part: Callable[[Loop], Loop] = numba.njit(no_cpython_wrapper=True, **OPTIONS)


def _twin(*arguments: Any) -> Callable[[Loop], None]:
    """Compiles a loop for arguments of these types."""

    def register(loop: Loop) -> None:
        LOOPS[loop.__name__] = numba.njit(arguments, cache=True, **OPTIONS)(loop)

    return register


@_part
def _centred(samples: Array, centre: Array) -> Array:
    assert samples.shape[1] == len(centre)
    centred = np.empty(samples.shape, np.float32)
    for i in range(len(samples)):
        for t in range(len(centre)):
            centred[i, t] = samples[i, t] - centre[t]
    return centred


@_part
def _project(out: Array, samples: Array, filters: Array) -> None:
    """`out = samples @ filters.T`, in tiles of five samples and two filters that fit in registers.

    A tile beyond an edge repeats the last sample or filter.
    """
    assert samples.shape[1] == filters.shape[1]
    last = len(samples) - 1
    for j in range(0, len(filters), 2):
        k = j + (j + 1 < len(filters))
        u, v = filters[j], filters[k]
        for i in range(0, len(samples), 5):
            i1, i2, i3, i4 = min(i + 1, last), min(i + 2, last), min(i + 3, last), min(i + 4, last)
            a, b, c, d, e = samples[i], samples[i1], samples[i2], samples[i3], samples[i4]
            au = bu = cu = du = eu = av = bv = cv = dv = ev = out.dtype.type(0)
            for t in range(len(u)):
                au, av = au + a[t] * u[t], av + a[t] * v[t]
                bu, bv = bu + b[t] * u[t], bv + b[t] * v[t]
                cu, cv = cu + c[t] * u[t], cv + c[t] * v[t]
                du, dv = du + d[t] * u[t], dv + d[t] * v[t]
                eu, ev = eu + e[t] * u[t], ev + e[t] * v[t]
            out[i, j], out[i1, j], out[i2, j], out[i3, j], out[i4, j] = au, bu, cu, du, eu
            out[i, k], out[i1, k], out[i2, k], out[i3, k], out[i4, k] = av, bv, cv, dv, ev


@_part
def _spread(out: Array, amounts: Array, patterns: Array) -> None:
    """`out += amounts @ patterns`, in tiles of two samples and four patterns.

    A tile beyond an edge adds nothing there.
    """
    assert amounts.shape[1] == len(patterns) and out.shape[1] == patterns.shape[1]
    last, spare = len(patterns) - 1, np.zeros(out.shape[1], out.dtype)
    padded = np.zeros((len(out) + 1, last + 4), out.dtype)
    for i in range(len(out)):
        for j in range(len(patterns)):
            padded[i, j] = amounts[i, j]
    for j in range(0, len(patterns), 4):
        p, q = patterns[j], patterns[min(j + 1, last)]
        r, s = patterns[min(j + 2, last)], patterns[min(j + 3, last)]
        for i in range(0, len(out), 2):
            u, v = out[i], out[i + 1] if i + 1 < len(out) else spare
            m, n = padded[i], padded[i + 1]
            a, b, c, d = m[j], m[j + 1], m[j + 2], m[j + 3]
            e, f, g, h = n[j], n[j + 1], n[j + 2], n[j + 3]
            for t in range(len(p)):
                pt, qt, rt, st = p[t], q[t], r[t], s[t]
                u[t] += a * pt + b * qt + c * rt + d * st
                v[t] += e * pt + f * qt + g * rt + h * st


@_part
def _squares(row: Array) -> float:
    total = row.dtype.type(0)
    for t in range(len(row)):
        total += row[t] * row[t]
    return total  # type: ignore[no-any-return]


@_twin(MATRIX, NUMBER, FLAG)
def all_usable(samples: Array, limit: float, padding: bool) -> bool:
    for i in range(len(samples)):
        within = zeros = 0
        for t in range(samples.shape[1]):
            within += abs(samples[i, t]) < limit
            zeros += samples[i, t] == 0
        if within < samples.shape[1] or (padding and zeros == samples.shape[1]):
            return False
    return True


@_twin(MATRIX, VECTOR, MATRIX32)
def largest_score(samples: Array, mean: Array, filters: Array) -> float:
    scores, largest = np.empty((len(samples), len(filters)), np.float32), 0.0
    _project(scores, _centred(samples, mean), filters)
    for score in scores.flat:
        largest = max(largest, float(abs(score)))
    return largest


@_twin(MATRIX, MATRIX, VECTOR, COUNT, NUMBER)
def strays(
    centred: Array, precision: Array, spread: Array, most: int, limit: float
) -> tuple[Array, Array]:
    size = len(spread)
    assert centred.shape == (1, size) and precision.shape == (size, size)
    pull, diagonal, columns = np.empty(size), np.empty(size), np.empty((most, size))
    found, distances = np.empty(most, np.int64), np.zeros(most + 1)
    for c in range(size):
        total = 0.0
        for t in range(size):
            total += precision[c, t] * centred[0, t]
        distances[0] += centred[0, c] * total
        pull[c], diagonal[c] = total * spread[c], precision[c, c] * spread[c] ** 2
    for count in range(most):
        worst, gain = 0, 0.0
        for c in range(size):
            if diagonal[c] > 1e-6 and pull[c] ** 2 / diagonal[c] > gain:
                worst, gain = c, pull[c] ** 2 / diagonal[c]
        if gain < limit**2:
            return found[:count], distances[: count + 1]
        column = columns[count]
        for t in range(size):
            column[t] = precision[worst, t] * spread[t] * spread[worst]
        for j in range(count):
            shared = columns[j, worst]
            for t in range(size):
                column[t] -= shared * columns[j, t]
        root = np.sqrt(column[worst])
        amount = pull[worst] / root
        for t in range(size):
            column[t] /= root
            pull[t] -= column[t] * amount
            diagonal[t] -= column[t] ** 2
        found[count], distances[count + 1] = worst, distances[count] - gain
    return found, distances


@_twin(MATRIX, VECTOR, VECTOR, MATRIX32, MATRIX32)
def mapped_about(
    samples: Array, centre: Array, level: Array, filters: Array, patterns: Array
) -> Array:
    amounts = np.empty((len(samples), len(filters)), np.float32)
    _project(amounts, _centred(samples, centre), filters)
    fields = np.zeros((len(samples), len(level)), np.float32)
    _spread(fields, amounts, patterns)
    out = np.empty(fields.shape)
    for i in range(len(out)):
        for t in range(len(level)):
            out[i, t] = fields[i, t] + level[t]
    return out


@_twin(MATRIX, MATRIX, types.optional(MATRIX), FLAG)
def mapped(samples: Array, filters: Array, patterns: Array | None, keep: bool) -> Array:
    out = amounts = np.empty((len(samples), len(filters)))
    _project(amounts, samples, filters)
    if patterns is not None:
        out = np.zeros((len(samples), patterns.shape[1]))
        _spread(out, amounts, patterns)
    if keep:
        assert out.shape[1] == samples.shape[1]
        for i in range(len(out)):
            for t in range(out.shape[1]):
                out[i, t] += samples[i, t]
    return out


@_twin(WRITTEN, MATRIX, COUNT, COUNT)
def shifted(out: Array, offsets: Array, done: int, length: int) -> None:
    assert len(offsets) == 2 and offsets.shape[1] == out.shape[1]
    for i in range(len(out)):
        share = min((done + i + 1) / length, 1.0)
        for t in range(out.shape[1]):
            out[i, t] += share * offsets[0, t] + (1 - share) * offsets[1, t]


@_twin(MATRIX, MATRIX, MATRIX, VECTOR, VECTOR, VECTOR, WRITTEN, INDICES, MATRIX, NUMBER)
def restored(
    samples: Array,
    filters: Array,
    patterns: Array,
    centre: Array,
    level: Array,
    scale: Array,
    sums: Array,
    lags: Array,
    weights: Array,
    limit: float,
) -> Array:
    count, size, first = len(samples), len(filters), len(sums) - len(samples)
    assert samples.shape[1] == len(level) == len(scale) and first >= lags[-1] > 0
    assert size == len(centre) == sums.shape[1] == len(weights)
    references, features = np.empty((count, size)), np.empty((count, len(lags) * size))
    _project(references, samples, filters)
    for i in range(count):
        for r in range(size):
            sums[first + i, r] = sums[first + i - 1, r] + (references[i, r] - centre[r])
        for j in range(len(lags)):
            for r in range(size):
                features[i, j * size + r] = sums[first + i - lags[j], r]
    out, background = samples.copy(), np.empty((count, size))
    _spread(out, references, patterns)
    _project(background, features, weights)
    for i in range(count):
        power = 0.0
        for t in range(len(level)):
            power += ((out[i, t] - level[t]) * scale[t]) ** 2
        excess = _squares(background[i]) / max(power, 1.0) / limit
        for r in range(size):
            background[i, r] /= -1.0 - excess**4
    _spread(out, background, patterns)
    return out


@_part
def _powers(out: Array, level: Array, whiten: Array, known: Array) -> Array:
    assert len(level) == len(whiten)
    white = _centred(out, level)
    for i in range(len(out)):
        for t in range(len(level)):
            white[i, t] *= whiten[t]
    inside, both = np.empty((len(out), len(known)), np.float32), np.empty((len(out), 2))
    _project(inside, white, known)
    for i in range(len(out)):
        both[i, 1] = _squares(white[i])
        both[i, 0] = both[i, 1] - _squares(inside[i])
    return both


@_twin(MATRIX, VECTOR, VECTOR32, MATRIX32, WRITTEN, COUNT, NUMBER)
def highest_means(
    out: Array, level: Array, whiten: Array, known: Array, earlier: Array, beyond: int, leak: float
) -> tuple[float, float, float]:
    assert earlier.shape[1] == 2 and len(earlier) % 2 == 0
    new = _powers(out, level, whiten, known)
    kept, size = len(earlier), len(earlier) // 2 + 1
    both = np.empty((kept + len(new), 2))
    for i in range(len(both)):
        row = earlier[i] if i < kept else new[i - kept]
        both[i, 0], both[i, 1] = row[0], row[1]
    outside = unexplained = total = -np.inf
    for last in range(kept, len(both)):
        own = whole = 0.0
        for i in range(last + 1 - size, last + 1):
            own, whole = own + both[i, 0], whole + both[i, 1]
        outside, unexplained = max(outside, own), max(unexplained, own - leak * whole)
        if (len(both) - 1 - last) % size == beyond:
            for i in range(last - kept, last + 1 - size):
                whole += both[i, 1]
            total = max(total, whole)
    for i in range(kept):
        earlier[i, 0], earlier[i, 1] = both[len(new) + i, 0], both[len(new) + i, 1]
    return outside / size, unexplained / size, total / (kept + 1)


def warm_up() -> None:
    """Numba learns at a loop's first call, in some milliseconds, which arrays may be passed."""
    vector, matrix = np.ones(1), np.ones((1, 1))
    single = vector.astype("f4"), matrix.astype("f4")
    LOOPS["highest_means"](matrix, vector, *single, np.zeros((2, 2)), 0, 0.0)
    sums, lags, weights = np.zeros((2, 1)), np.arange(2), np.ones((1, 2))
    LOOPS["restored"](matrix, matrix, matrix, vector, vector, vector, sums, lags, weights, 1.0)
    for patterns in (None, matrix):
        LOOPS["mapped"](matrix, matrix, patterns, True)
