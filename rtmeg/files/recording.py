"""Recordings of any kind behind one interface, read piece by piece."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.flow.annotations import Annotation
from rtmeg.flow.description import Description
from rtmeg.geometry import files

Reader = Callable[[int, int], Array]


@dataclass(frozen=True, eq=False)
class Recording:
    description: Description
    n_samples: int
    read: Reader
    """Samples (stop - start, channels), in the description's units."""
    timestamps: Array | None = None
    annotations: list[Annotation] = field(default_factory=list)
    first_sample: int = 0

    def pieces(self, size: int) -> Iterator[tuple[int, Array, Array]]:
        """Each piece's first sample, its samples and their timestamps."""
        for start in range(0, self.n_samples, size):
            stop = min(start + size, self.n_samples)
            if self.timestamps is None:
                yield start, self.read(start, stop), np.arange(start, stop) / self.description.sfreq
            else:
                yield start, self.read(start, stop), self.timestamps[start:stop]


def of_raw(raw: mne.io.BaseRaw, path: Path = Path()) -> Recording:
    """MNE's object, which is read from `path` if it is not loaded."""
    if not raw.n_times:
        raise RtmegError(f"{path} holds no samples. Check that it is the right file.")

    def read(start: int, stop: int) -> Array:
        with files.reading(path, "a recording"):
            return np.ascontiguousarray(raw.get_data(start=start, stop=stop).T)

    annotations = [
        Annotation(
            annotation["onset"] - raw.first_time, annotation["duration"], annotation["description"]
        )
        for annotation in raw.annotations
    ]
    description = Description.of_info(path.name, raw.info)
    return Recording(description, int(raw.n_times), read, None, annotations, int(raw.first_samp))
