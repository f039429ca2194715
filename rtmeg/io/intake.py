"""From a source's chunks to blocks: aligned, cut at gaps, and of bounded length."""

from collections.abc import Iterator

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.block import GAP, Block
from rtmeg.io.align import Aligner

EXACT_S = 1e-5
"""Timestamps this regular were computed from a sample count, so any jump in them is real."""
EXACT_CHUNKS = 20
DROPPED = "dropped"


class Intake:
    """Finds gaps in raw timestamps. A wrong one can raise a flag, but never drops a sample."""

    def __init__(self, aligner: Aligner, sfreq: float, tolerance_s: float, longest: int) -> None:
        self.aligner = aligner
        self.tolerance_s = tolerance_s
        self._period = 1 / sfreq
        self._longest = longest
        self._last: float | None = None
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

    def skip(self, samples: Array, timestamps: Array) -> dict[str, Block]:
        """Count a chunk as lost before the next block, and return it for the recording alone."""
        self._lost += len(timestamps) + sum(self._gaps(timestamps).values())
        self._gap = True
        parts = self.aligner.split(samples)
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
            excess = np.diff(timestamps, prepend=before) - self._period
        jumps = np.flatnonzero((excess > tolerance) | ~(excess >= -max(self.tolerance_s, 1)))
        missing = np.clip(np.nan_to_num(excess[jumps]), 0, 1e6) / self._period
        gaps = dict(zip(jumps.tolist(), np.rint(missing).astype(int).tolist(), strict=True))
        self._missing += sum(gaps.values())
        return gaps
