"""Recordings of any kind behind one interface, read piece by piece."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core import units
from rtmeg.core.annotations import Annotation
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError
from rtmeg.files.fif_check import usable_length
from rtmeg.files.fif_text import distinct
from rtmeg.files.timeline import Timeline
from rtmeg.geometry import files
from rtmeg.geometry.sensors import normalise

Reader = Callable[[int, int], Array]


class Irregular(NamedTuple):
    labels: tuple[str, ...]
    samples: Array
    timestamps: Array


@dataclass(frozen=True, eq=False)
class Recording:
    description: Description
    n_samples: int
    read: Reader
    """Samples (stop - start, channels), in the description's units."""
    timestamps: Array | None = None
    annotations: list[Annotation] = field(default_factory=list)
    first_sample: int = 0
    irregular: Mapping[str, Irregular] = field(default_factory=dict)
    """The numeric streams without a rate that were recorded beside it, by name."""
    events: Sequence[Mapping[str, Any]] = ()
    """What the service that recorded it has noted; see docs/recording.md."""
    parts: Sequence[Path] = ()
    """The files that MNE reads it from."""

    @cached_property
    def timeline(self) -> Timeline:
        assert self.timestamps is not None
        return Timeline(self.timestamps, self.description.sfreq)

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
            a["onset"] - raw.first_time,
            a["duration"],
            a["description"],
            a.get("ch_names", ()),
            tuple(a.get("extras", {}).items()),
        )
        for a in raw.annotations
    ]
    description = Description.of_info(path.name, raw.info)
    count, cautions = usable_length(raw)
    if count <= 0:
        raise RtmegError(f"{path} was cut off before its first samples. Write or copy it again.")
    description = replace(description, cautions=(*description.cautions, *cautions))
    first = int(raw.first_samp)
    return Recording(description, count, read, None, annotations, first, parts=files.parts(raw))


def in_si(recording: Recording) -> Recording:
    """Reference sensors and electrodes are recorded as they came; MNE wants SI units."""
    description = recording.description
    channels = description.info["chs"] if description.info else []
    known = {normalise(channel["ch_name"]): channel for channel in channels}
    labels, scale = list(description.labels), np.ones(len(description.labels))
    for column, unit in enumerate(description.units):
        if channel := known.get(normalise(labels[column])):
            labels[column] = channel["ch_name"]
            counts = channel["cal"] * channel["range"]
            scale[column] = counts if unit.lower() in units.COUNTS else units.to_si(unit, True) or 1
        else:
            scale[column] = units.other_to_si(unit, description.types[column])[0]
    return replace(
        recording,
        description=replace(description, labels=tuple(distinct(labels))),
        read=lambda start, stop: recording.read(start, stop) * scale,
    )
