"""The covariance of the weighted samples, over the window and several windows before it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core import weighting
from rtmeg.core.linalg import packed_scatter, unpacked

PARTS = 5
"""The window is kept in this many stretches, and what has left it in a few long ones."""
OLD_STRETCHES, OLD_WINDOWS = 3, 1.5
"""Together about five windows. Longer would hardly sharpen a pattern, and heads move."""
WINDOWS = 1 + OLD_STRETCHES * OLD_WINDOWS
LATEST_S, LATEST_SHARE = 0.25, 0.03
"""The latest samples have at least this share of the weight, so that an onset counts at once.
With more, their chance covariance would look like a source."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The packed scatter of the weighted samples from `start` up to `stop`."""

    start: int
    stop: int
    scatter: Array

    def __len__(self) -> int:
        return self.stop - self.start

    def joined(self, later: "Stretch") -> "Stretch":
        return Stretch(self.start, later.stop, self.scatter + later.scatter)


@dataclass(frozen=True, eq=False)
class CovarianceHistory:
    """Immutable, like the window that holds it. Places are counted in samples from its start."""

    length: int
    """Of the window."""
    sfreq: float
    old: tuple[Stretch, ...] = ()
    new: tuple[Stretch, ...] = ()
    latest: Array | None = None

    @classmethod
    def whole(cls, samples: Array, sfreq: float, center: bool = True) -> "CovarianceHistory":
        """All of a recording with equal weight; without `center`, its raw second moments."""
        scatter, size = packed_scatter(samples[:0]), 20 * weighting.reach(sfreq)
        for start in range(0, len(samples), size):
            part = samples[start : start + size]
            part = weighting.weighted(part, samples[:start], sfreq) if center else part
            scatter += packed_scatter(part)
        return cls(len(samples), sfreq, new=(Stretch(0, len(samples), scatter),))

    @property
    def end(self) -> int:
        return self.new[-1].stop if self.new else 0

    @property
    def window_start(self) -> int:
        return self.new[0].start if self.new else 0

    def extended(self, pieces: Iterable[Array], past: Array | None) -> "CovarianceHistory":
        """With these further `pieces` of samples, which follow those in `past`."""
        history = self
        for samples in map(weighting.Weighting(past, self.sfreq), pieces):
            history = history._with(samples)
        return history

    def _with(self, samples: Array) -> "CovarianceHistory":
        size, old, new, done = max(1, self.length // PARTS), list(self.old), list(self.new), 0
        while done < len(samples):
            last = new.pop() if new and len(new[-1]) < size else None
            part = samples[done : done + size - (len(last) if last else 0)]
            stretch = Stretch(self.end + done, self.end + done + len(part), packed_scatter(part))
            new.append(last.joined(stretch) if last else stretch)
            done += len(part)
            if len(new) > PARTS:
                grows = old and len(old[-1]) < OLD_WINDOWS * self.length
                old.append(old.pop().joined(new.pop(0)) if grows else new.pop(0))
        count = max(1, round(LATEST_S * self.sfreq))
        latest = samples if self.latest is None else np.concatenate([self.latest, samples[-count:]])
        kept = tuple(old[-OLD_STRETCHES:])
        return CovarianceHistory(self.length, self.sfreq, kept, tuple(new), latest[-count:].copy())

    def start(self, since: float) -> int:
        """Where the data begin that `covariance(since)` uses."""
        return self._from(since)[0].start

    def covariance(self, since: float) -> Array:
        """Of the window and of the stretches that begin at `since` or later.

        A sample's weight falls with its age, to a third at one window's length.
        """
        stretches, total = self._from(since), np.zeros_like(self.new[0].scatter)
        ages = np.array([[self.end - each.start, self.end - each.stop] for each in stretches])
        shares = -np.diff(np.log(ages + self.length / 2))[:, 0]
        shares *= (1 if self.latest is None else 1 - LATEST_SHARE) / shares.sum()
        for share, stretch in zip(shares, stretches, strict=True):
            total += share / len(stretch) * stretch.scatter
        cov = unpacked(total)
        if self.latest is not None:
            cov += LATEST_SHARE / len(self.latest) * (self.latest.T @ self.latest)
        return cov

    def in_window(self, filters: Array) -> Array:
        """The covariance behind `filters` (channels, k) over the window alone."""
        total = unpacked(reduce(np.add, (stretch.scatter for stretch in self.new)))
        return np.asarray(filters.T @ (total @ filters) / (self.end - self.window_start))

    def _from(self, since: float) -> list[Stretch]:
        return [*(stretch for stretch in self.old if stretch.start >= since), *self.new]
