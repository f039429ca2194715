"""Another package's stage, kept from harming any stream but its own."""

import contextlib
import json
import logging
import traceback
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rtmeg.core.block import INVALID, Layout, SampleBlock
from rtmeg.core.stage import Report, Stage
from rtmeg.errors import RtmegError
from rtmeg.quality.finite import FiniteHold

log = logging.getLogger(__name__)


class GuardedReport(Report):
    own_figures: dict[str, Any]
    """Those that a method of another package reports."""


def located(error: BaseException, owner: type) -> str:
    """The error, with the last line of `owner`'s package that it came through."""
    package, place = owner.__module__.partition(".")[0], ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            place = f"{Path(frame.f_code.co_filename).name}, line {line}: "
    return f"{place}{type(error).__name__}: {error}".rstrip(".: ")


@contextlib.contextmanager
def explaining(owner: type) -> Iterator[None]:
    """Whatever `owner`'s package raises in here becomes an error that names the line."""
    try:
        yield
    except RtmegError:
        raise
    except Exception as error:
        raise RtmegError(f"the method failed ({located(error, owner)}).") from error


def check_layout(layout: object, source: Layout) -> None:
    """Raises `ValueError` for one that the streams below and the outputs could not work with."""
    if not isinstance(layout, Layout):
        raise ValueError("it must set self.layout to a Layout")
    if (
        not 0
        < len(set(layout.channels))
        == len(layout.channels)
        == len(layout.units)
        == len(layout.types)
    ):
        raise ValueError("its layout needs a name of its own, a type and a unit for each channel")
    if not all(isinstance(each, str) for each in (*layout.channels, *layout.types, *layout.units)):
        raise ValueError("its layout's channels, types and units must be texts")
    if layout.kind not in (source.kind, "source", "feature"):
        raise ValueError("its layout must be of its input's kind, or of sources or features")
    if layout.kind == "sensor" and layout.channels != source.channels:
        raise ValueError("a stream of sensors keeps its channels; use feature_layout for others")
    if not np.isclose(round(source.sfreq / layout.sfreq) * layout.sfreq, source.sfreq, rtol=1e-9):
        raise ValueError("its rate must be that of its input, divided by a whole number")


def _close(stage: Stage) -> None:
    try:
        stage.close()
    except Exception as error:  # noqa: BLE001 - the other stages have yet to close
        log.warning("a stage did not close (%s)", located(error, type(stage)))


class Guarded(Stage):
    """Where the `stage` fails, this repeats its last values with the flag `invalid`."""

    def __init__(self, stage: Stage, source: Layout) -> None:
        self._closing = weakref.finalize(self, _close, stage)  # also if it is never used
        check_layout(getattr(stage, "layout", None), source)
        self._stage, self.layout, self.hold_s = stage, stage.layout, float(stage.hold_s)
        self._factor = round(source.sfreq / self.layout.sfreq)
        self._hold = FiniteHold(len(self.layout.channels))
        self._position = self._failures = 0
        self._failure = ""

    def process(self, block: SampleBlock) -> SampleBlock | None:
        start, self._position = self._position, self._position + len(block.data)
        own = block._replace(data=block.data.copy(), timestamps=block.timestamps.copy())
        due = block.timestamps[-start % self._factor :: self._factor]
        return self._attempt(lambda: self._stage.process(own), block._replace(timestamps=due))

    def flush(self) -> SampleBlock | None:
        return self._attempt(self._stage.flush, None)

    def _attempt(
        self, step: Callable[[], SampleBlock | None], due: SampleBlock | None
    ) -> SampleBlock | None:
        """What `step` gives, or else the last values at the times of the block `due`."""
        try:
            return self._checked(step())
        except Exception as error:  # noqa: BLE001 - whatever it was, the other streams go on
            self._failures, self._failure = self._failures + 1, located(error, type(self._stage))
        if not due or not len(due.timestamps):
            return None
        values = np.tile(self._hold.last, (len(due.timestamps), 1))
        return due.carrying(values, due.flags | {INVALID}, self.revision)

    def _checked(self, out: object) -> SampleBlock | None:
        if out is None:
            return None
        if not isinstance(out, SampleBlock):
            raise TypeError(f"process gave {type(out).__name__}, and not a SampleBlock")
        data, stamps = np.array(out.data, float), np.array(out.timestamps, float).ravel()
        if data.shape != (shape := (len(stamps), len(self.layout.channels))):
            raise ValueError(f"its output has the shape {data.shape}, and not {shape}")
        flags = frozenset(map(str, out.flags))
        block = SampleBlock(data, stamps, flags, int(out.lost), self.revision)
        return self._hold(block) if len(stamps) else None

    def report(self) -> Report:
        try:
            figures = json.loads(self._stage.report().model_dump_json())
        except Exception as error:  # noqa: BLE001 - the status must come
            figures = {"warnings": [f"Its report failed ({located(error, type(self._stage))})."]}
        warnings = figures.pop("warnings", [])
        if self._failures:
            warnings.append(
                f"It has failed on {self._failures} blocks, which are flagged invalid "
                f"({self._failure})."
            )
        if self._hold.failed:
            warnings.append("It has given NaN or infinity. Those blocks are flagged invalid.")
        return GuardedReport(own_figures=figures, warnings=warnings)

    def close(self) -> None:
        self._closing()
