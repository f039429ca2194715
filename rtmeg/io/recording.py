"""Recordings of any kind behind one interface, read piece by piece."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.geometry import files
from rtmeg.io.description import Description
from rtmeg.io.spool import Note

Reader = Callable[[int, int], Array]


@dataclass(frozen=True, eq=False)
class Recording:
    description: Description
    n_samples: int
    read: Reader
    """Samples (stop - start, channels), in the description's units."""
    timestamps: Array | None = None
    notes: list[Note] = field(default_factory=list)
    first_sample: int = 0

    def pieces(self, size: int) -> Iterator[tuple[int, Array, Array]]:
        """Each piece's first sample, its samples and their timestamps."""
        for start in range(0, self.n_samples, size):
            stop = min(start + size, self.n_samples)
            if self.timestamps is None:
                yield start, self.read(start, stop), np.arange(start, stop) / self.description.sfreq
            else:
                yield start, self.read(start, stop), self.timestamps[start:stop]


@contextlib.contextmanager
def open_recording(path: Path, stream: str | None = None) -> Iterator[Recording]:
    """Open an XDF file, preferring its stream named `stream`, or anything that MNE reads."""
    if path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz")):
        from rtmeg.io.xdf_reader import XdfFile

        with contextlib.closing(XdfFile(path)) as file:
            yield file.input(stream)
        return
    yield of_raw(files.read_raw(path), path)


def of_raw(raw: mne.io.BaseRaw, path: Path = Path()) -> Recording:
    """MNE's object, which is read from `path` if it is not loaded."""
    if not raw.n_times:
        raise RtmegError(f"{path} holds no samples. Check that it is the right file.")

    def read(start: int, stop: int) -> Array:
        with files.reading(path, "a recording"):
            return np.ascontiguousarray(raw.get_data(start=start, stop=stop).T)

    notes = [
        Note(note["onset"] - raw.first_time, note["duration"], note["description"])
        for note in raw.annotations
    ]
    description = Description.of_info(path.name, raw.info)
    return Recording(description, int(raw.n_times), read, None, notes, int(raw.first_samp))
