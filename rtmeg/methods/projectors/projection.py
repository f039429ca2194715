"""Orthogonal projections that remove known fields."""

from functools import partial

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linear_map import LinearMap, projected_out
from rtmeg.core.spatial import Fit
from rtmeg.core.stage import Report
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.geometry.projectors import activated, projected_span


class ProjectionReport(Report):
    rank_removed: int


def rejecting(fields: Array, upstream: Upstream, key: str, stated: list[mne.Projection]) -> Fit:
    """The fit that removes `fields` (channels, k); the setting `key` chose them.

    A header gets them as the projectors `stated`. Two projections in a row each undo a part
    of the other, so it includes those before it.
    """
    bads = upstream.whitener.bads
    before = projected_span(projected_out(upstream.chain, len(fields)), bads)
    span = projected_span(np.hstack([before, fields]), bads)
    if (removed := span.shape[1] - before.shape[1]) >= upstream.rank:
        message = f"removes {removed} components from data of rank {upstream.rank}. Use fewer."
        raise RtmegError(message, key)
    report = ProjectionReport(rank_removed=removed)
    return Fit(
        LinearMap.rejecting(span),
        upstream.rank - removed,
        report,
        amendment=partial(activated, stated),
    )
