"""`rtmeg init`."""

import contextlib
import json
import os
import re
import sys
from collections import Counter
from pathlib import Path
from string import Template

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.survey import tracking_for
from rtmeg.config.address import SCHEME
from rtmeg.config.loading import parse_config
from rtmeg.config.sections import Input
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError
from rtmeg.files.atomic import Staging
from rtmeg.files.formats import open_recording
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.pose import stated_pose
from rtmeg.geometry.sensors import load_sensors, read_sensors
from rtmeg.geometry.tracking.hlc import columns_of
from rtmeg.inputs.registry import make_source, read_header
from rtmeg.inputs.sensors import sensors_for

TEMPLATE = Path(__file__).with_name("template.toml")
WITHOUT_MEG = Path(__file__).with_name("template_without_meg.toml")
SIDES = {"left": (-45, 0, 35), "right": (45, 0, 35)}
"""Example regions, in mm from the head's origin."""
TRACKING = {
    "chpi": 'tracking = "chpi"           # follow the head by the coils that this recording holds',
    "hlc": 'tracking = "hlc"            # follow the head by the HLC channels',
    None: '# tracking = "chpi"         # follow the head: "chpi", "hlc", "lsl" or "file"',
}


def write_config(source: str, out: Path, scope: str, peers: list[str]) -> None:
    if out.exists():
        raise RtmegError(f"{out} exists. Choose another --out, or remove it first.")
    path, info = Path(source), None
    lines, tracking = [], None
    if path.exists():
        if path.suffix.lower() == ".xdf":
            raise RtmegError(f"{path} cannot be a sensors file. Name one that `rtmeg export` made.")
        info = read_sensors(path)
        meg = bool(len(mne.pick_types(info, meg=True, exclude=[])))
        with contextlib.suppress(RtmegError), open_recording(path) as recording:
            tracking = tracking_for(recording)
        lines.append('lsl = "rtmeg-replay"  # the stream\'s name; `rtmeg streams` lists them')
        lines.append('# fieldtrip = "acquisition-pc:1972"  # a FieldTrip buffer, in place of lsl')
        lines.append(f"sensors = {_quoted(_relative(path, out.parent))}")
    else:
        key, header = _live(source, scope, peers)
        for caution in header.cautions:
            print(f"warning: {caution}", file=sys.stderr)
        info, tracking = header.info, "hlc" if columns_of(header.labels) else None
        lines.append(f"{key} = {_quoted(source)}")
        note = "not needed, as the stream has the coils' positions"
        if info and stated_pose(info) is None:
            note = "it would add the head's position and shape, which this input lacks"
        if info is None:
            note = "NEEDED: name a recording of this system, or a table of sensors"
        meg = bool(sensors_for(Input(), header, positions=False))
        lines += [f'# sensors = "subject_raw.fif"  # {note}'] * meg
    lines.append(f'scope = "{scope}"  # "machine", or "lab" to find streams on other computers')
    if peers:
        lines.append(f"peers = {json.dumps(peers)}")
    if meg:
        text = _with_meg("\n".join(lines), info, tracking)
    else:
        text = Template(WITHOUT_MEG.read_text("utf-8")).substitute(input="\n".join(lines))
    with Staging(overwrite=False) as staging:
        staging.write(out, text)
    step = "name a sensors file in it, and run" if meg and info is None else "run"
    print(f"Wrote {out}. Next, {step}: rtmeg check {out}")


def _with_meg(keys: str, info: mne.Info | None, tracking: str | None) -> str:
    summary, origin = _survey(info, tracking)
    regions = {
        side: (origin + offset).round().astype(int).tolist() for side, offset in SIDES.items()
    }
    return Template(TEMPLATE.read_text("utf-8")).substitute(
        regions,
        tracking=TRACKING[tracking],
        summary=summary,
        input=keys,
        origin=origin.round(1).tolist(),
    )


def _live(source: str, scope: str, peers: list[str]) -> tuple[str, Description]:
    """The key of `[input]` under which a sender answers, and its header."""
    keys = ["lsl", "fieldtrip"] if re.fullmatch(r"\S+:\d+", source) else ["lsl"]
    for key in ["fieldtrip"] if source.startswith(SCHEME) else keys:
        try:
            settings = parse_config({"input": {key: source, "scope": scope, "peers": peers}}).input
            return key, read_header(make_source(settings))
        except RtmegError as error:
            cause = error.message
    raise RtmegError(f"there is no file {source}, and {cause[0].lower()}{cause[1:]}")


def _survey(info: mne.Info | None, tracking: str | None) -> tuple[str, Array]:
    if info is None:
        return "The stream holds no geometry.", np.array([0.0, 0.0, 40.0])
    defaults = parse_config({"head": {"tracking": tracking or "off"}})
    sensors = load_sensors(defaults.input, info)
    kinds = " and ".join(f"{count} {kind}" for kind, count in Counter(sensors.types).items())
    frame = " There is no head position, so the head frame is the device's." * (
        sensors.headless and not tracking
    )
    return f"For {kinds} channels.{frame}", 1e3 * Geometry(sensors, defaults.head, {}).head.origin


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _relative(path: Path, folder: Path) -> str:
    inside = path.resolve().is_relative_to(folder.resolve())
    return (Path(os.path.relpath(path, folder)) if inside else path.resolve()).as_posix()
