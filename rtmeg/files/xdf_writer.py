"""Writing XDF 1.0, so that the file is whole after every write."""

import contextlib
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.files.header import Element, add, describe

FORMAT_VERSION = 1
"""Of rtmeg's use of XDF; see docs/recording.md."""
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, BOUNDARY, STREAM_FOOTER = range(1, 7)
BOUNDARY_ID = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
DTYPES = {"float32": "<f4", "double64": "<f8"}


@dataclass
class Track:
    number: int
    format: str
    first: float = 0.0
    last: float = 0.0
    count: int = 0


class XdfWriter:
    """Collects chunks and appends them in one write. It never opens an existing file."""

    def __init__(self, path: Path) -> None:
        self.size = 0
        self._file = path.open("xb", buffering=0)
        self._pending = [b"XDF:"]
        self._tracks: list[Track] = []
        self._xml(FILE_HEADER, b"", version="1.0")

    def track(self, description: Description, kind: str, **notes: object) -> Track:
        """Begin a stream."""
        self._tracks.append(track := Track(len(self._tracks) + 1, description.format))
        self._xml(
            STREAM_HEADER,
            struct.pack("<I", track.number),
            describe(description, format_version=FORMAT_VERSION, **notes),
            name=description.name,
            type=kind,
            channel_count=len(description.labels),
            nominal_srate=repr(float(description.sfreq)),
            channel_format=description.format,
            source_id="rtmeg",
            created_at=0,
        )
        return track

    def samples(self, track: Track, data: Array, timestamps: Array) -> None:
        fields = [("size", "u1"), ("time", "<f8"), ("values", DTYPES[track.format], data.shape[1:])]
        rows = np.empty(len(data), fields)
        with np.errstate(over="ignore"):
            rows["size"], rows["time"], rows["values"] = 8, timestamps, data
        self._samples(track, rows.tobytes(), timestamps.tolist())

    def text(self, track: Track, text: str, timestamp: float) -> None:
        content = text.encode()
        self._samples(
            track, struct.pack("<BdBI", 8, timestamp, 4, len(content)) + content, [timestamp]
        )

    def checkpoint(self, now: float) -> None:
        """Say that all timestamps share one clock, and mark a place where readers can resume."""
        for track in self._tracks:
            self._chunk(CLOCK_OFFSET, struct.pack("<Idd", track.number, now, 0.0))
        self._chunk(BOUNDARY, BOUNDARY_ID)

    def flush(self, sync: bool = False) -> None:
        """Append what is pending. If that fails, the file is cut back to its last whole chunk."""
        content, self._pending = memoryview(b"".join(self._pending)), []
        try:
            written = 0
            while written < len(content):
                written += self._file.write(content[written:])
            if sync:
                os.fsync(self._file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self.size)
            raise
        self.size += len(content)

    def finish(self) -> None:
        for track in self._tracks:
            counts = {"first_timestamp": track.first, "last_timestamp": track.last}
            self._xml(
                STREAM_FOOTER, struct.pack("<I", track.number), **counts, sample_count=track.count
            )
        self.flush(sync=True)

    def close(self) -> None:
        self._file.close()

    def _samples(self, track: Track, content: bytes, timestamps: list[float]) -> None:
        if not track.count:
            track.first = timestamps[0]
        track.last, track.count = timestamps[-1], track.count + len(timestamps)
        self._chunk(SAMPLES, struct.pack("<IBI", track.number, 4, len(timestamps)), content)

    def _xml(self, tag: int, prefix: bytes, /, *elements: Element, **children: object) -> None:
        info = add(Element("root"), "info", **children)
        info.extend(elements)
        self._chunk(tag, prefix, b'<?xml version="1.0"?>', ElementTree.tostring(info))

    def _chunk(self, tag: int, *parts: bytes) -> None:
        self._pending += [struct.pack("<BIH", 4, 2 + sum(map(len, parts)), tag), *parts]
