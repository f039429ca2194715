"""Covariances that were measured with the head elsewhere, as they would be where it is now."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.flow.upstream import Upstream
from rtmeg.flow.window import Moments
from rtmeg.geometry.head import HeadModel

DAMPING = 1e-2
"""Directions with less of the lead field's mean power hold noise, which does not move."""


def change(old: Array, new: Array, damping: float = DAMPING) -> Array:
    """The matrix that gives what a movement adds to a field of the brain.

    It is a ridge regression between the lead fields (channels, n, 3) before and after.
    """
    sizes = np.sqrt(np.sum(old**2 + new**2, axis=(0, 2)))[:, None] + 1e-150
    old, new = ((lead / sizes).reshape(len(lead), -1) for lead in (old, new))
    gram = old @ old.T
    gram[np.diag_indices(len(gram))] += damping * np.trace(gram) / len(gram)
    return np.asarray(np.linalg.solve(gram, old @ (new - old).T).T)


def carried(upstream: Upstream, cov: Array, then: HeadModel) -> Array:
    """The whitened `cov`, with the brain's fields moved from the position `then` to the present."""
    now = upstream.geometry.head
    if then is now:
        return cov
    old, new = (upstream.lead(head.sparse_lead) for head in (then, now))
    move = np.eye(len(cov)) + change(old, new)
    return np.asarray(move @ cov @ move.T)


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
