"""From a source's chunks to blocks: aligned, cut at gaps, and of bounded length."""

from collections.abc import Iterator

from rtmeg.arrays import Array
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.inputs.align import Aligner
from rtmeg.inputs.gaps import GapFinder

DROPPED = "dropped"


class Intake:
    """A wrong timestamp can raise a flag, but never drops a sample."""

    def __init__(self, aligner: Aligner, sfreq: float, tolerance_s: float, longest: int) -> None:
        self.aligner = aligner
        self.sfreq = sfreq
        self.finder = GapFinder(sfreq, tolerance_s)
        self._longest = longest
        self._gap = False
        self._lost = self._missing = 0

    def resume(self, earlier: "Intake") -> None:
        """Carry on after the source of `earlier`, on the same clock."""
        self.finder.last, self.finder.interrupted = earlier.finder.last, True
        self._gap, self._lost = True, earlier._lost

    def interrupt(self) -> None:
        """Flag the next block, whatever its timestamps say."""
        self._gap = self.finder.interrupted = self.finder.last is not None

    def shift(self, seconds: float) -> None:
        """The clock offset has changed by this much, which is no gap."""
        if self.finder.last is not None:
            self.finder.last += seconds

    def refuse(self, timestamps: Array) -> None:
        """Count a chunk as lost before the next block."""
        self.lose(len(timestamps) + sum(self._gaps(timestamps).values()))

    def lose(self, count: int) -> None:
        """The same for a block that could not be processed."""
        self._lost += count
        self._gap = True

    def miss(self, count: int) -> None:
        """The same for samples that the source has counted, so that no estimate adds to them."""
        self.lose(count)
        self.finder.last = None

    def skip(self, samples: Array, timestamps: Array) -> dict[str, SampleBlock]:
        """Refuse a chunk, but return it for the recording."""
        parts = self.aligner.split(samples)
        self.refuse(timestamps)
        return {name: SampleBlock(x, timestamps, frozenset({DROPPED})) for name, x in parts.items()}

    def take_missing(self) -> int:
        """Samples that the timestamps say the source skipped, since this was last asked."""
        missing, self._missing = self._missing, 0
        return missing

    def blocks(self, samples: Array, timestamps: Array) -> Iterator[dict[str, SampleBlock]]:
        """The blocks of `raw`, `triggers` and `auxiliary` that one chunk makes."""
        parts = self.aligner.split(samples)
        gaps = self._gaps(timestamps)
        count = len(timestamps)
        if not gaps and not self._gap and count <= self._longest:
            yield {name: SampleBlock(x, timestamps) for name, x in parts.items()}
            return
        starts = sorted({*range(0, count, self._longest), *gaps})
        for start, stop in zip(starts, [*starts[1:], count], strict=True):
            flags = frozenset({GAP} if self._gap or start in gaps else ())
            lost, stamps = self._lost + gaps.get(start, 0), timestamps[start:stop]
            self._gap, self._lost = False, 0
            yield {
                name: SampleBlock(x[start:stop], stamps, flags, lost) for name, x in parts.items()
            }

    def _gaps(self, timestamps: Array) -> dict[int, int]:
        if gaps := self.finder(timestamps):
            self._missing += sum(gaps.values())
        return gaps
