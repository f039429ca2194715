"""A bounded memory of interference patterns, so that a stimulator is known when it returns.

This is no part of the papers.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c


@dataclass(frozen=True)
class Slot:
    """The interference of one stretch of time."""

    start: float
    end: float
    energy: Array
    """F such that `F Fᵀ` is the interference's covariance integrated over the stretch."""


Memory = tuple[Slot, ...]


def remember(memory: Memory, patterns: Array, now: float, duration: float, span: float) -> Memory:
    """Add `patterns`, seen for `duration` seconds up to `now`, and forget what `span` outlived."""
    kept = [slot for slot in memory if now - slot.end < span]
    start, energy = now - duration, patterns * np.sqrt(duration)
    if kept and now - kept[-1].start <= span / c.SLOTS:
        last = kept.pop()
        start, energy = last.start, np.hstack([last.energy, energy])
    return (*kept, Slot(start, now, _strongest(energy, c.SLOT_RANK)))


def recall(memory: Memory) -> Array:
    """Patterns whose outer product is the mean interference covariance over a filled memory."""
    duration = sum(slot.end - slot.start for slot in memory)
    energy = np.hstack([slot.energy for slot in memory])
    patterns: Array = _strongest(energy, 2 * c.SLOT_RANK) / np.sqrt(max(duration, 1e-3))
    return patterns


def _strongest(factor: Array, rank: int) -> Array:
    if factor.shape[1] <= rank:
        return factor
    reduced: Array = factor @ np.linalg.eigh(factor.T @ factor)[1][:, -rank:]
    return reduced
