"""LSL outlets."""

from typing import Any

from rtmeg import liblsl
from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.files.header import Element, describe

BUFFER_S = 30
"""What liblsl keeps for each slow consumer; its own 360 s would take 440 MB at 306 channels."""


class Outlet:
    """A stream with full metadata. It listens on all interfaces, whatever the LSL scope."""

    def __init__(self, description: Description, kind: str = "MEG", **notes: object) -> None:
        pylsl, name, count = liblsl.require(), description.name, len(description.labels)
        header = pylsl.StreamInfo(name, kind, count, description.sfreq, description.format, name)
        _copy(describe(description, **notes), header.desc())
        self._outlet = pylsl.StreamOutlet(header, max_buffered=BUFFER_S)

    @classmethod
    def for_markers(cls, name: str) -> "Outlet":
        return cls(Description(name, 0.0, ("marker",), ("marker",), ("",), "string"), "Markers")

    def push(self, samples: Array, timestamps: Array) -> None:
        self._outlet.push_chunk(samples, timestamps.tolist())

    def mark(self, label: str, timestamp: float) -> None:
        self._outlet.push_sample([label], timestamp)

    def has_consumers(self) -> bool:
        return bool(self._outlet.have_consumers())


def _copy(source: Element, target: Any) -> None:
    for child in source:
        if child.text is None:
            _copy(child, target.append_child(child.tag))
        else:
            target.append_child_value(child.tag, child.text)
