"""From an XDF recording to FIF files."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.fif import save_fif
from rtmeg.files.recording import Recording
from rtmeg.files.xdf_reader import INPUT_STREAMS, XdfFile
from rtmeg.flow import units
from rtmeg.geometry.sensors import normalise


def export(path: Path, folder: Path, overwrite: bool = False) -> list[Path]:
    """Write the input as `input_raw.fif`, each other stream likewise, and `events.json`."""
    with contextlib.closing(XdfFile(path)) as file:
        if not file.own:
            raise RtmegError(f"rtmeg did not record {path}. Use `rtmeg process` or pyxdf on it.")
        streams = {"input": _in_si(file.input())}
        for stream in file.streams:
            name, number = stream.description.name, 1
            if name not in INPUT_STREAMS:
                while name in streams:
                    name = f"{stream.description.name}-{(number := number + 1)}"
                streams[name] = stream
        paths = fif.targets(folder, streams, overwrite)
        log = folder / "events.json"
        if log.exists() and not overwrite:
            raise RtmegError(f"{log} exists. Choose another --out, or add --overwrite.")
        bads = {name for event in file.events for name in event.get("bads", ())}
        for name, stream in streams.items():
            source = stream.description.info
            info = fif.stream_info(
                stream.description, sorted({*source["bads"], *bads}) if source else ()
            )
            save_fif(paths[name], info, stream.read, stream.n_samples, stream.annotations)
        log.write_text(json.dumps(file.events, indent=1), "utf-8")
    return [*paths.values(), log]


def _in_si(recording: Recording) -> Recording:
    """Reference sensors and electrodes are recorded as they came; MNE wants SI units."""
    description = recording.description
    assert description.info
    known = {normalise(channel["ch_name"]): channel for channel in description.info["chs"]}
    labels, scale = list(description.labels), np.ones(len(description.labels))
    for column, unit in enumerate(description.units):
        if channel := known.get(normalise(labels[column])):
            labels[column] = channel["ch_name"]
            counts = channel["cal"] * channel["range"]
            scale[column] = counts if unit.lower() in units.COUNTS else units.to_si(unit, True) or 1
        else:
            scale[column] = units.to_volts(unit) or 1
    return replace(
        recording,
        description=replace(description, labels=tuple(labels)),
        read=lambda start, stop: recording.read(start, stop) * scale,
    )
