"""Covariances that were measured with the head elsewhere, as they would be where it is now."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linear_map import Chain, fixed_part, through
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import Moments
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.noise import Whitener

DAMPING = 1e-2
"""Directions with less of the lead field's mean power hold noise, which does not move."""
PATTERN_DAMPING = 5e-4
"""The same for the pattern of a strong source, which holds no more than the gains' errors."""

_CHANGES: WeakKeyDictionary[HeadModel, dict[Hashable, Array]] = WeakKeyDictionary()
"""Those that involve a head's present position, for as long as it is there."""


def change(
    now: HeadModel, then: HeadModel, whitener: Whitener, chain: Chain, back: bool = False
) -> Array:
    """The matrix that gives what the movement since `then`, or `back`, adds to a brain's field.

    It is a ridge regression between the two whitened lead fields behind `chain`.
    """
    chain = fixed_part(chain)
    known, key = _CHANGES.setdefault(now, {}), (then, whitener, chain, back)
    if key not in known:
        leads = [whitener.fields(through(chain, head.sparse_lead)) for head in (then, now)]
        sizes = np.sqrt(sum(np.einsum("cnk,cnk->n", x, x) for x in leads)).repeat(3) + 1e-150
        old, new = ((x.reshape(len(x), -1) / sizes).astype(np.float32) for x in leads)
        old, new, damping = (new, old, PATTERN_DAMPING) if back else (old, new, DAMPING)
        gram = (old @ old.T).astype(float)
        gram[np.diag_indices(len(gram))] += damping * np.trace(gram) / len(gram)
        known[key] = np.linalg.solve(gram, old @ (new - old).T).T
    return known[key]


def carried(upstream: Upstream, cov: Array, then: HeadModel) -> Array:
    """The whitened `cov`, with the brain's fields moved from the position `then` to the present."""
    now = upstream.geometry.head
    if then is now:
        return cov
    move = np.eye(len(cov)) + change(now, then, upstream.whitener, upstream.chain)
    return np.asarray(move @ cov @ move.T)


def smear(geometry: Geometry, whitener: Whitener, chain: Chain, fields: Array) -> Array:
    """By how much the brain's `fields` (channels, k) differed at the head's earlier places."""
    now, *earlier = geometry.places() if fields.size else [geometry.head]
    changes = (change(now, then, whitener, chain, back=True) @ fields for then in earlier)
    return np.hstack([fields[:, :0], *changes])


def steadied(upstream: Upstream) -> bool:
    """Whether the window was taken behind an operator that takes the head's movement out."""
    above = upstream.chain[: len(upstream.chain) - len(upstream.since_window)]
    return any(operator.destination for operator in above)


def present_covariance(upstream: Upstream) -> Array:
    """`upstream.cov` as if the head had been at its present position throughout the window."""
    window, geometry = upstream.window, upstream.geometry
    groups: dict[HeadModel, list[Moments]] = defaultdict(list)
    end = upstream.time - window.count / window.sfreq
    for chunk in window.chunks:
        end += (seconds := chunk.count / window.sfreq)
        heads = (stay.head for stay in geometry.stays if stay.until > end - seconds / 2)
        groups[next(heads, geometry.head)].append(chunk)
    if set(groups) == {geometry.head} or steadied(upstream):
        return upstream.cov
    parts = [(head, replace(window, chunks=tuple(chunks))) for head, chunks in groups.items()]
    total = sum(
        part.count * carried(upstream, replace(upstream, window=part).cov, head)
        for head, part in parts
    )
    return np.asarray(total / window.count)
