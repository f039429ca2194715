"""From one of rtmeg's XDF recordings to FIF files."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch import projectors
from rtmeg.batch.companions import Companions, Timing
from rtmeg.batch.replay import sample_of
from rtmeg.core.block import Layout
from rtmeg.core.registry import METHODS, OWN
from rtmeg.core.stage import Context
from rtmeg.core.temporal import LinearStage
from rtmeg.errors import RtmegError
from rtmeg.files.fif import FifContent, stream_info
from rtmeg.files.fif_text import distinct
from rtmeg.files.recording import Recording, in_si
from rtmeg.files.spool import Spool
from rtmeg.files.xdf_reader import INPUT_STREAMS, XdfFile
from rtmeg.geometry.pose import fill_pose, write_positions
from rtmeg.geometry.records import amended, sss_rank
from rtmeg.geometry.tracking.position import RECORDED
from rtmeg.study.frames import SENT, SHOWN

INPUT = "input"
EVENTS = "events.json"


class Export:
    """The input with all its channels, and each recorded stream."""

    def __init__(self, path: Path) -> None:
        with contextlib.ExitStack() as stack:
            self._file = file = stack.enter_context(contextlib.closing(XdfFile(path)))
            if not file.own:
                raise RtmegError(
                    f"rtmeg did not record {path}. Use `rtmeg process` or pyxdf on it."
                )
            whole = in_si(file.input())
            self._stack = stack.pop_all()
        self._bads = sorted({name for event in file.events for name in event.get("bads", ())})
        self._track = whole.irregular.get(RECORDED)
        self.tracked = self._track is not None
        self.projected = False
        """Whether a content has been given projectors."""
        self.feedback = [name for name in (SENT, SHOWN) if name in whole.irregular]
        info = self._info(whole)
        self._whole = replace(whole, description=replace(whole.description, info=info))
        self._companions = Companions(self._whole, self._spool)
        streams = [each for each in file.streams if each.description.name not in INPUT_STREAMS]
        names = distinct([INPUT, *(each.description.name for each in streams)])
        self.streams = dict(zip(names, [self._whole, *streams], strict=True))

    def content(self, name: str, whole: bool) -> FifContent:
        """With `whole`, a stream of sensors holds every channel of the input."""
        stream, source = self.streams[name], self._whole
        if stream is source:
            return FifContent(
                source.description.info, source.read, source.n_samples, source.annotations
            )
        assert stream.timestamps is not None and source.timestamps is not None
        rows = np.searchsorted(np.fmax.accumulate(source.timestamps), stream.timestamps - 1e-7)
        rows = np.minimum(_rising(rows), source.n_samples - 1)
        filters = self._filters(stream, int(rows[0]))
        info = self._info(stream)
        for stage in filters:
            band = stage.changes(info, "")
            info = amended(info, {key: band[key] for key in band.keys() - {"sfreq"}})
        content = FifContent(info, stream.read, stream.n_samples, stream.annotations)
        if not stream.description.info:
            return content
        described = replace(stream.description, info=amended(stream.description.info, _band(info)))
        content = self._companions.joined(described, content, Timing(rows, filters), whole)
        content = projectors.for_stream(content, source, rows, filters, self._companions.warnings)
        self.projected |= projectors.has_projectors(content.info)
        return content

    def _info(self, stream: Recording) -> mne.Info:
        if not (stored := stream.description.info):
            return mne.Info(stream_info(stream.description), meas_date=self._file.date_of(stream))
        rebuilt = stream.description.name != "raw" and sss_rank(stored["proc_history"])
        info = stream_info(stream.description, [*stored["bads"], *([] if rebuilt else self._bads)])
        if self._track:
            fill_pose(info, self._track.samples)
        return info

    def _filters(self, stream: Recording, start: int) -> list[LinearStage]:
        """The filters in time above a stream that is no feature, by the config at its `start`.

        Only rtmeg's own filters are built, since a recording must never make other code run.
        """
        configs = [each for each in self._file.events if each["event"] == "config"]
        begun = [each for each in configs if sample_of(each, self._whole) <= start]
        name, chain = stream.description.name, list[Mapping[str, Any]]()
        naming = (e for e in (*begun[::-1], *configs) if name in e["config"]["streams"])
        streams: Mapping[str, Any] = next((each["config"]["streams"] for each in naming), {})
        while name in streams and len(chain) < len(streams):
            chain.insert(0, streams[name])
            name = streams[name]["from"]
        own = [(METHODS[keys["method"]], keys) for keys in chain if keys["method"] in OWN]
        if not (stream.description.info or any(method.spatial for method, _ in own)):
            return []
        layout, stages = Layout("sensor", (), (), (), self._whole.description.sfreq), []
        for method, keys in own:
            if LinearStage in getattr(method.build, "__mro__", ()):
                context = Context(layout, SimpleNamespace(row=np.zeros(0), tracking=False))
                stage = method.build(method.settings.model_validate(keys), context)
                assert isinstance(stage, LinearStage)
                stages.append(stage)
                layout = stage.layout
            elif not method.spatial:
                return []
        return stages

    def _spool(self, size: int) -> Spool:
        return self._stack.enter_context(contextlib.closing(Spool(size, float)))

    def write_events(self, path: Path, anonymize: bool) -> None:
        events = _without_identity(self._file.events) if anonymize else self._file.events
        path.write_text(json.dumps(events, indent=1), "utf-8")

    def write_positions(self, path: Path) -> None:
        assert self._track
        times = self._whole.timeline.seconds(self._track.timestamps)
        write_positions(path, np.column_stack([times, self._track.samples[:, :9]]))

    def write_feedback(self, name: str, path: Path) -> None:
        """With each frame's `onset` in the seconds of the FIF files."""
        labels, rows, stamps = self._whole.irregular[name]
        table = np.column_stack([self._whole.timeline.seconds(stamps), stamps, rows])
        np.savetxt(
            path,
            table,
            "%.14g",
            "\t",
            header="\t".join(["onset", "timestamp", *labels]),
            comments="",
        )

    def warnings(self) -> list[str]:
        return [*self._whole.description.cautions, *dict.fromkeys(self._companions.warnings)]

    def close(self) -> None:
        self._stack.close()


def _band(info: mne.Info) -> dict[str, float]:
    return {key: info[key] for key in ("highpass", "lowpass")}


def _rising(rows: Array) -> Array:
    """Samples that share one timestamp follow each other."""
    steps = np.arange(len(rows))
    return np.asarray(np.maximum.accumulate(rows - steps) + steps)


def _without_identity(value: Any) -> Any:
    """Without the date, and without paths, which often hold a person's name."""
    if isinstance(value, dict):
        return {
            key: _without_identity(item)
            for key, item in value.items()
            if key not in ("date", "participant", "head_shape")
        }
    if isinstance(value, list):
        return [_without_identity(item) for item in value]
    return "(a path)" if isinstance(value, str) and Path(value).is_absolute() else value
