"""Reading XDF files, rtmeg's own and LabRecorder's, without holding their samples in memory."""

import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError, listing
from rtmeg.files.header import Element, parse
from rtmeg.files.recording import Irregular, Recording
from rtmeg.files.spool import Spool
from rtmeg.files.xdf_writer import FORMAT_VERSION
from rtmeg.flow.annotations import Annotation, FlagAnnotator
from rtmeg.flow.rate import rate_warning
from rtmeg.geometry import files

INPUT_STREAMS = ("raw", "triggers", "auxiliary")


def _element(tag: str, content: Any) -> Element:
    """XML again, from the nested lists that pyxdf makes of it."""
    element = Element(tag)
    if isinstance(content, dict):
        for name, children in content.items():
            if isinstance(children, list):
                element.extend([_element(name, child) for child in children])
    elif isinstance(content, str):
        element.text = content
    return element


class XdfFile:
    """The numeric streams of a file, with its markers and events as annotations on each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.own = False
        """Whether rtmeg recorded it."""
        self.streams: list[Recording] = []
        self.events: list[dict[str, Any]] = []
        self._spools: dict[int, Spool] = {}
        try:
            self._load()
        except BaseException:
            self.close()
            raise

    def _load(self) -> None:
        self._failure: OSError | None = None
        with files.reading(self.path, "an XDF file"):
            loaded, _ = pyxdf.load_xdf(self.path, on_chunk=self._spool, dejitter_timestamps=False)
        if self._failure:
            raise self._failure
        markers: list[tuple[float, str]] = []
        irregular: dict[str, Irregular] = {}
        for stream in loaded:
            header, stamps = _element("info", stream["info"]), stream["time_stamps"]
            version = int(header.findtext("desc/rtmeg/format_version") or 0)
            if version > FORMAT_VERSION:
                raise RtmegError(f"{self.path} was recorded by a newer rtmeg. Update this one.")
            self.own |= version > 0
            description = parse(header)
            if description.format == "string":
                texts = [
                    (float(t), row[0]) for t, row in zip(stamps, stream["time_series"], strict=True)
                ]
                if version and description.name == "events":
                    self.events += [{"timestamp": t} | json.loads(text) for t, text in texts]
                else:
                    markers += texts
            elif len(stamps):
                read = self._spools[stream["info"]["stream_id"]].read
                if description.sfreq > 0:
                    if text := rate_warning(description.name, description.sfreq, stamps):
                        description = replace(description, cautions=(text,))
                    self.streams.append(Recording(description, len(stamps), read, stamps))
                else:
                    part = Irregular(description.labels, read(0, len(stamps)), stamps)
                    irregular[description.name] = _continued(irregular.get(description.name), part)
        self.streams = [
            replace(each, annotations=self._annotations(each, markers), irregular=irregular)
            for each in self.streams
        ]

    def _spool(
        self, values: Any, stamps: Array, header: Any, number: int
    ) -> tuple[Any, Array, Any]:
        if isinstance(values, np.ndarray) and len(values):
            try:
                if number not in self._spools:
                    self._spools[number] = Spool(values.shape[1], values.dtype)
                self._spools[number].append(values)
            except OSError as error:  # pyxdf would take it for a damaged chunk and skip it
                self._failure = error
            values = np.empty((len(values), 0), values.dtype)
        return values, stamps, header

    def _annotations(self, stream: Recording, markers: list[tuple[float, str]]) -> list[Annotation]:
        assert stream.timestamps is not None
        stamps, sfreq = np.maximum.accumulate(stream.timestamps), stream.description.sfreq

        def sample(timestamp: float) -> int:
            return min(int(np.searchsorted(stamps, timestamp - 0.5 / sfreq)), len(stamps) - 1)

        def during(timestamp: float) -> bool:
            return bool(stamps[0] - 1 / sfreq <= timestamp <= stamps[-1] + 1 / sfreq)

        annotations = [Annotation(sample(t) / sfreq, 0.0, text) for t, text in markers if during(t)]
        flags = FlagAnnotator(sfreq)
        for event in self.events:
            at = event["timestamp"]
            if event["event"] == "flags" and event["stream"] == stream.description.name:
                if at <= stamps[-1]:
                    flags.change(sample(at), frozenset(event["flags"]))
            elif event["event"] != "flags" and at > stamps[0] and during(at):
                annotations.append(Annotation(sample(at) / sfreq, 0.0, f"rtmeg/{event['event']}"))
        return sorted(annotations + flags.finish(len(stamps)))

    def input(self, name: str | None = None) -> Recording:
        """What the service received, or else the stream `name`, or else the widest stream."""
        if not self.streams:
            raise RtmegError(
                f"{self.path} holds no regular samples. Check that it is the right file."
            )
        by_name = defaultdict(list)
        for stream in self.streams:
            by_name[stream.description.name].append(stream)
        if self.own and "raw" in by_name:
            return _side_by_side([s for key in INPUT_STREAMS for s in by_name.get(key, [])])
        chosen = by_name.get(name or "") or self.streams
        width = max(len(stream.description.labels) for stream in chosen)
        widest = [stream for stream in chosen if len(stream.description.labels) == width]
        if len(widest) > 1:
            names = listing([stream.description.name for stream in widest])
            raise RtmegError(
                f"{self.path} has several likely streams ({names}). Name one.", "input.lsl"
            )
        return widest[0]

    def close(self) -> None:
        for spool in self._spools.values():
            spool.close()


def _continued(first: Irregular | None, second: Irregular) -> Irregular:
    """A stream that went on under a new header, with the channels that both parts have."""
    if first is None:
        return second
    width = min(len(first.labels), len(second.labels))
    samples = np.vstack([part.samples[:, :width] for part in (first, second)])
    return Irregular(first.labels[:width], samples, np.r_[first.timestamps, second.timestamps])


def _side_by_side(parts: list[Recording]) -> Recording:
    """One recording from streams that share their samples' times."""
    first = parts[0]
    joined: dict[str, Any] = {
        key: tuple(item for part in parts for item in getattr(part.description, key))
        for key in ("labels", "types", "units")
    }
    return replace(
        first,
        description=replace(first.description, **joined),
        n_samples=min(part.n_samples for part in parts),
        read=lambda start, stop: np.hstack([part.read(start, stop) for part in parts]),
    )
