"""From an XDF recording to FIF files."""

import contextlib
import json
import logging
from pathlib import Path

import numpy as np

from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.fif import save_fif
from rtmeg.files.recording import in_si
from rtmeg.files.xdf_reader import INPUT_STREAMS, XdfFile
from rtmeg.flow.position import RECORDED
from rtmeg.geometry.pose import POSITIONS, fill_pose, write_positions

log = logging.getLogger(__name__)


def export(path: Path, folder: Path, overwrite: bool = False) -> list[Path]:
    """Write the input as `input_raw.fif`, other streams likewise, its events and head positions."""
    with contextlib.closing(XdfFile(path)) as file:
        if not file.own:
            raise RtmegError(f"rtmeg did not record {path}. Use `rtmeg process` or pyxdf on it.")
        streams = {"input": in_si(file.input())}
        for caution in streams["input"].description.cautions:
            log.warning("warning: %s", caution)
        for stream in file.streams:
            name, number = stream.description.name, 1
            if name not in INPUT_STREAMS:
                while name in streams:
                    name = f"{stream.description.name}-{(number := number + 1)}"
                streams[name] = stream
        paths = fif.targets(folder, streams, overwrite)
        events, track = folder / "events.json", streams["input"].irregular.get(RECORDED)
        others = [events, folder / POSITIONS] if track else [events]
        fif.refuse_existing(others, overwrite)
        bads = {name for event in file.events for name in event.get("bads", ())}
        for name, stream in streams.items():
            source = stream.description.info
            info = fif.stream_info(
                stream.description, sorted({*source["bads"], *bads}) if source else ()
            )
            if source and track:
                fill_pose(info, track.samples)
            save_fif(paths[name], info, stream.read, stream.n_samples, stream.annotations)
        events.write_text(json.dumps(file.events, indent=1), "utf-8")
        if track:
            times = streams["input"].seconds(track.timestamps)
            write_positions(folder / POSITIONS, np.column_stack([times, track.samples[:, :9]]))
    return [*paths.values(), *others]
