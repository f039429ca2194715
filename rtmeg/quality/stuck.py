"""Sensors that have stopped measuring. Noise never lets a working one repeat its value for long."""

from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import listing

STUCK_S, STUCK_REPEATS = 0.03, 4
"""Channels that repeat their values for so long are stuck, unless their steps are so coarse, and
they so few, that chance explains it."""
RAILED_REPEATS = 30
"""Chance never explains so many, not even in a single channel."""
FAR = 100.0
"""A rail lies at least this many times the nominal noise from the channel's mean."""
ODDS = 1e10
"""Fewer repeats do, if a channel that takes such large steps makes them only once in so many."""
REMEMBERED_S = 1.0
"""For this long, a single sample at the same value is at the rail as well."""


class Stuck(NamedTuple):
    """Masks (samples, channels)."""

    flat: Array
    railed: Array


class StuckFinder:
    def __init__(self, noise: Array, sfreq: float) -> None:
        self._far, size = FAR * noise, len(noise)
        self._long = max(STUCK_REPEATS, round(STUCK_S * sfreq))
        self._remembered = REMEMBERED_S * sfreq
        self._tail = np.full((3, size), np.nan)
        """The latest samples."""
        self._repeats: Array | None = None
        """How often each channel has repeated the last of them, unless none has."""
        self._steps = np.zeros(size)
        """The smaller of the two steps with which it came to that value."""
        self._finest = np.full(size, np.inf)
        """The smallest step that it has been seen to take."""
        self._pauses, self._paused = np.zeros(size), np.zeros(size)
        """How often it has begun to repeat a value, and how many samples it has repeated."""
        self._rails = np.full(size, np.nan)
        self._touched = np.full(size, -np.inf)
        self._position, self._until = 0, -np.inf

    def __call__(self, samples: Array, mean: Array | None, ignored: Array) -> Stuck | None:
        """None if all is well. `ignored` channels are bad anyway, so only their rails count."""
        joined = np.concatenate([self._tail, samples])
        self._tail, self._position = joined[-3:], self._position + len(samples)
        same = joined[3:] == joined[2:-1]
        if self._position > max(self._until, self._remembered) and not same.any():
            self._repeats = None
            return None
        with np.errstate(invalid="ignore"):  # infinity less infinity
            steps = abs(np.diff(joined, axis=0))
        self._finest = np.fmin(self._finest, np.where(steps > 0, steps, np.inf).min(0))
        rows = np.arange(1, len(samples) + 1)[:, None]
        began = np.maximum.accumulate(rows * ~same, axis=0)
        repeats = rows - began + (0 if self._repeats is None else self._repeats * (began == 0))
        entries = np.vstack([self._entry(steps), np.fmin(steps[2:], steps[1:-1])])
        entries = np.take_along_axis(entries, began, axis=0)
        self._repeats, self._steps = repeats[-1], entries[-1]
        self._pauses += (repeats == 1).sum(0)
        self._paused += same.sum(0)
        repeats = repeats * samples.any(1, keepdims=True)  # padding with zeros is dealt with apart
        flat = self._flat(repeats * ~ignored)
        railed = self._railed(samples, mean, repeats, entries)
        return Stuck(flat, railed) if flat.any() or railed.any() else None

    def _flat(self, repeats: Array) -> Array:
        if (flat := repeats >= self._long).any():
            chance = np.maximum(self._pauses, 1) / (self._position - self._paused + 1)
            surprise = (flat * repeats) @ -np.log(chance)
            choices = np.minimum(flat.sum(1) * np.log(len(chance)), len(chance) * np.log(2))
            flat &= (surprise - choices >= np.log(ODDS))[:, None] | (repeats >= RAILED_REPEATS)
        return flat

    def _entry(self, steps: Array) -> Array:
        latest: Array = np.fmin(steps[0], steps[1])
        return latest if self._repeats is None else np.where(self._repeats, self._steps, latest)

    def _railed(self, samples: Array, mean: Array | None, repeats: Array, entries: Array) -> Array:
        self._rails[self._position - len(samples) - self._touched > self._remembered] = np.nan
        if mean is not None:  # what a channel goes beyond was no rail
            self._rails[((samples - self._rails) * (self._rails - mean) > 0).any(0)] = np.nan
        railed: Array = samples == self._rails
        if mean is not None and (twice := repeats >= 2).any():
            with np.errstate(all="ignore"):
                unlikely = repeats * np.log(entries / self._finest) >= np.log(ODDS)
            lasting = repeats >= max(self._long, RAILED_REPEATS)
            far = np.isfinite(samples) & (abs(samples - mean) > self._far)
            railed |= twice & far & (unlikely | lasting)
        if (channels := np.flatnonzero(railed.any(0))).size:
            last = len(samples) - 1 - railed[::-1, channels].argmax(0)
            self._rails[channels], self._touched[channels] = samples[last, channels], self._position
            self._until = self._position + self._remembered
        return railed


class StallFinder:
    """For a few channels of no known size: whether all stand still, after they have moved."""

    def __init__(self, sfreq: float) -> None:
        self.stalled = False
        self._long = max(2 * STUCK_REPEATS, round(2 * STUCK_S * sfreq))
        """Twice as long as for an array, since there may be only one."""
        self._last: Array | None = None
        self._repeats = -np.inf

    def __call__(self, samples: Array) -> bool:
        before = samples[:1] if self._last is None else self._last
        moves = np.flatnonzero((samples != np.concatenate([before, samples[:-1]])).any(1))
        runs = np.diff([-1 - self._repeats, *moves, len(samples)]) - 1
        self._last, self._repeats = samples[-1:], runs[-1]
        self.stalled = bool(runs.max() >= self._long)
        return self.stalled


def stall_warning(names: list[str]) -> str | None:
    if not names:
        return None
    return (
        f"Samples are flagged invalid, as channels are stuck or at their limit: {listing(names)}. "
        "Check the acquisition, or mark them in input.bads."
    )
