"""From a source's chunks to blocks: aligned, cut at gaps, and of bounded length."""

from collections.abc import Iterator

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.block import GAP, Block
from rtmeg.io.align import Aligner

EXACT_S = 1e-5
"""Timestamps this regular were computed from a sample count, so any jump in them is real."""
EXACT_CHUNKS = 20
RESET_S = 1.5
"""A step back beyond this is a new clock."""
DRIFT = 0.01
"""How much faster than its nominal rate a source may run."""
DROPPED = "dropped"


class Intake:
    """Finds gaps in raw timestamps. A wrong one can raise a flag, but never drops a sample."""

    def __init__(self, aligner: Aligner, sfreq: float, tolerance_s: float, longest: int) -> None:
        self.aligner = aligner
        self.tolerance_s = tolerance_s
        self._period = 1 / sfreq
        self._longest = longest
        self._last: float | None = None
        self._slack = 0.0
        self._exact = 0
        self._regular = 0
        self._gap = False
        self._lost = self._missing = 0

    def resume(self, earlier: "Intake") -> None:
        """Carry on after the source of `earlier`, on the same clock."""
        self._last, self._gap, self._lost = earlier._last, True, earlier._lost

    def interrupt(self) -> None:
        """Flag the next block, whatever its timestamps say."""
        self._gap = self._last is not None

    def shift(self, seconds: float) -> None:
        """The clock offset has changed by this much, which is no gap."""
        self._last = None if self._last is None else self._last + seconds

    def refuse(self, timestamps: Array) -> None:
        """Count a chunk as lost before the next block."""
        self._lost += len(timestamps) + sum(self._gaps(timestamps).values())
        self._gap = True

    def skip(self, samples: Array, timestamps: Array) -> dict[str, Block]:
        """Refuse a chunk, but return it for the recording."""
        parts = self.aligner.split(samples)
        self.refuse(timestamps)
        return {name: Block(x, timestamps, frozenset({DROPPED})) for name, x in parts.items()}

    def take_missing(self) -> int:
        """Samples that the timestamps say the source skipped, since this was last asked."""
        missing, self._missing = self._missing, 0
        return missing

    def blocks(self, samples: Array, timestamps: Array) -> Iterator[dict[str, Block]]:
        """The blocks of `raw`, `triggers` and `auxiliary` that one chunk makes."""
        parts = self.aligner.split(samples)
        gaps = self._gaps(timestamps)
        count = len(timestamps)
        if not gaps and not self._gap and count <= self._longest:
            yield {name: Block(x, timestamps) for name, x in parts.items()}
            return
        starts = sorted({*range(0, count, self._longest), *gaps})
        for start, stop in zip(starts, [*starts[1:], count], strict=True):
            flags = frozenset({GAP} if self._gap or start in gaps else ())
            lost, stamps = self._lost + gaps.get(start, 0), timestamps[start:stop]
            self._gap, self._lost = False, 0
            yield {name: Block(x[start:stop], stamps, flags, lost) for name, x in parts.items()}

    def _gaps(self, timestamps: Array) -> dict[int, int]:
        """For each sample that follows a gap, the estimated number of samples in it."""
        first, last = float(timestamps[0]), float(timestamps[-1])
        before = first - self._period if self._last is None else self._last
        self._last = last
        self._slack = max(0.0, self._slack - DRIFT * len(timestamps) * self._period)
        span = last - first - (len(timestamps) - 1) * self._period
        if abs(first - before - self._period) < EXACT_S and abs(span) < EXACT_S:
            self._exact += 1
            self._regular += len(timestamps)
            return {}
        # Pieces of one long chunk look exact too, so the regularity must outlast any chunk.
        exact = self._exact >= EXACT_CHUNKS and self._regular * self._period > 1.5
        tolerance = 0.75 * self._period if exact or self._gap else self.tolerance_s
        self._exact = self._regular = 0
        with np.errstate(invalid="ignore"):
            excess = np.nan_to_num(np.diff(timestamps, prepend=before) - self._period, nan=-np.inf)
        # Samples stamped in bursts fall behind their count and catch up again. Only a step
        # beyond what they had fallen behind is a gap.
        gaps = {}
        for index in np.flatnonzero(abs(excess) >= EXACT_S).tolist():
            rise = float(excess[index]) - self._slack
            reset = excess[index] < -RESET_S
            if rise > tolerance or reset:
                gaps[index] = round(min(max(rise, 0), 1e6) / self._period)
            self._slack = 0.0 if reset else min(max(0.0, -rise), RESET_S)
        self._missing += sum(gaps.values())
        return gaps
