"""Samples on disk instead of in memory, and their way into a FIF file."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from rtmeg.arrays import Array


class Note(NamedTuple):
    """An annotation, in seconds from the first sample."""

    onset_s: float
    duration_s: float
    text: str


class Spool:
    """A growing array (samples, channels) in a temporary file."""

    def __init__(
        self, n_channels: int, dtype: Any = np.float32, folder: Path | None = None
    ) -> None:
        self.n_samples = 0
        self._row = np.dtype((dtype, (n_channels,)))
        self._file = tempfile.TemporaryFile(dir=folder, buffering=1 << 20)  # noqa: SIM115

    def append(self, samples: Array) -> None:
        self._file.write(np.ascontiguousarray(samples, self._row.base).data)
        self.n_samples += len(samples)

    def read(self, start: int, stop: int) -> Array:
        self._file.seek(start * self._row.itemsize)
        return np.frombuffer(self._file.read((stop - start) * self._row.itemsize), self._row)

    def close(self) -> None:
        self._file.close()


class _Lazy(mne.io.BaseRaw):  # type: ignore[misc]
    """MNE saves a recording that is not loaded piece by piece, through this reader."""

    def __init__(self, info: mne.Info, read: Any, first: int, count: int) -> None:
        extras = [{"read": read, "first": first}]
        super().__init__(
            info,
            first_samps=[first],
            last_samps=[first + count - 1],
            raw_extras=extras,
            verbose="error",
        )

    def _read_segment_file(
        self, data: Array, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        extra = self._raw_extras[fi]
        data[:] = extra["read"](start - extra["first"], stop - extra["first"]).T[idx]


def save_fif(
    path: Path, info: mne.Info, read: Any, count: int, notes: Iterable[Note], first: int = 0
) -> None:
    """Write the `count` samples that `read(start, stop)` gives in SI units."""
    with mne.use_log_level("error"):
        try:
            annotated(_Lazy(info, read, first, count), notes).save(path, overwrite=True)
        except BaseException:
            path.unlink(missing_ok=True)  # half a file would pass for a short recording
            raise


def annotated(raw: mne.io.BaseRaw, notes: Iterable[Note]) -> mne.io.BaseRaw:
    if listed := list(notes):
        raw.set_annotations(mne.Annotations(*zip(*listed, strict=True)), emit_warning=False)
    return raw
