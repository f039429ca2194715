"""The MEG channels that the engine works on."""

import re
from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.geometry import files, table
from rtmeg.settings.sections import Input

NOISE = {"mag": 1e-13, "grad": 1e-11}
"""Nominal noise in T and T/m. Their ratio is the usual weight of 100 on magnetometers."""


def normalise(name: str) -> str:
    """One spelling for `MEG 0113` and `meg0113`, and for `MLC11-2908` and `MLC11`."""
    name = re.sub(r"^([A-Z]+\d+)-\d{3,4}$", r"\1", name.strip().upper())
    return re.sub(r"[\s_-]", "", name)


class Sensors:
    """The MEG channels of a measurement info, in its order, and the references that they need."""

    def __init__(self, info: mne.Info, compensation_grade: int | None = None) -> None:
        picks = mne.pick_types(info, meg=True, ref_meg=True, exclude=[])
        count = len(mne.pick_types(info, meg=True, ref_meg=False, exclude=[]))
        if not 1 <= count <= limits.CHANNELS:
            message = f"holds {count} MEG channels; rtmeg takes 1 to {limits.CHANNELS}."
            raise RtmegError(f"{message} Check that it is the right file.", "input.sensors")
        self.all_names: list[str] = list(info.ch_names)
        self.trigger_names: list[str] = [
            channel["ch_name"] for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_STIM_CH
        ]
        self.info: mne.Info = mne.pick_info(info, picks, verbose="error")
        if self.info["proc_history"]:  # MNE refuses the geometry of a file that it has filtered
            self.info = mne.Info(self.info, proc_history=[])
        if compensation_grade not in (None, self.info.compensation_grade or 0):
            self.info = _compensated(self.info, compensation_grade)
        pose = self.info["dev_head_t"]
        self.registered = pose is not None and not np.allclose(pose["trans"], np.eye(4))
        self.headless = pose is None
        """Whether the positions are the device's, and nothing says where the head is."""
        self.moved = False
        """Whether this is one of a moving head's many positions, too brief to cache on disk."""
        if pose is None:
            self.info["dev_head_t"] = mne.transforms.Transform("meg", "head")
        self.picks: Array = mne.pick_types(self.info, meg=True, ref_meg=False, exclude=[])
        self.channels = [self.info["chs"][pick] for pick in self.picks]
        self.names: list[str] = [channel["ch_name"] for channel in self.channels]
        self.types: list[str] = self.info.get_channel_types(self.picks)
        self.noise: Array = np.array([NOISE[kind] for kind in self.types])
        placed = [np.isfinite(c["loc"]).all() and c["loc"][9:].any() for c in self.channels]
        if lost := [name for name, ok in zip(self.names, placed, strict=True) if not ok]:
            message = f"gives no position for {listing(lost)}. Use a file that has them all."
            raise RtmegError(message, "input.sensors")
        keys = [normalise(name) for name in self.names]
        self._index = {key: index for index, key in enumerate(keys)}
        if len(self._index) < len(keys):
            twins = [n for n, key in zip(self.names, keys, strict=True) if keys.count(key) > 1]
            message = f"the names {listing(twins)} differ only in spelling. Rename them."
            raise RtmegError(message, "input.sensors")
        self.bads = frozenset(i for i, name in enumerate(self.names) if name in self.info["bads"])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def pose(self) -> Array:
        """(4, 4), from the device frame to the head frame."""
        return np.asarray(self.info["dev_head_t"]["trans"])

    def at(self, pose: Array, moved: bool = True) -> "Sensors":
        """The same sensors with the head at another position."""
        other = copy(self)
        for derived in ("positions", "fingerprint"):
            vars(other).pop(derived, None)
        other.info = mne.Info(self.info, dev_head_t=mne.transforms.Transform("meg", "head", pose))
        other.moved = moved
        return other

    def same_as(self, other: "Sensors") -> bool:
        """Whether operators for one of the two suit the other."""
        own, theirs = (
            [*each.fingerprint, sorted(each.bads), [p["r"] for p in each.info["dig"] or ()]]
            for each in (self, other)
        )
        return not mne.utils.object_diff(own, theirs)

    @property
    def lowpass_hz(self) -> float:
        """The scanner's low-pass; infinite where the info only gives half its own rate."""
        stated = self.info["lowpass"]
        return float(stated) if stated and stated < self.info["sfreq"] / 2 else np.inf

    @cached_property
    def positions(self) -> Array:
        """(channels, 3), in metres in the head frame."""
        device = np.array([channel["loc"][:3] for channel in self.channels])
        return np.asarray(mne.transforms.apply_trans(self.info["dev_head_t"], device))

    @cached_property
    def fingerprint(self) -> list[object]:
        """Everything about the sensors on which a field computation depends."""
        chs = self.info["chs"]
        return [
            self.info.ch_names,
            np.array([[*c["loc"], c["coil_type"], c["cal"] * c["range"]] for c in chs]),
            self.info["dev_head_t"]["trans"],
            [comp["data"]["data"] for comp in self.info["comps"]],
        ]

    @cached_property
    def compensation(self) -> Array | None:
        """Turns plain fields at all of `info`'s channels into what the MEG channels show."""
        if not self.info.compensation_grade:
            return None
        raw = mne.io.RawArray(np.eye(self.info["nchan"]), _compensated(self.info, 0), verbose=False)
        raw.apply_gradient_compensation(self.info.compensation_grade, verbose="error")
        return np.asarray(raw.get_data(self.picks))

    def indices(self, names: Iterable[str], field: str) -> frozenset[int]:
        """The channels with these names, in any spelling."""
        for name in names:
            if normalise(name) not in self._index:
                message = f"there is no MEG channel '{name}'. {suggest(name, self.names)}"
                raise RtmegError(message, field)
        return frozenset(self._index[normalise(name)] for name in names)

    def rows_in(self, names: Sequence[str]) -> Array:
        """For each MEG channel its place among `names`, or -1."""
        places = {normalise(name): place for place, name in enumerate(names)}
        return np.array([places.get(key, -1) for key in self._index])


def maxwell_filtered(info: mne.Info) -> bool:
    """Whether the recording's history holds a run of SSS."""
    return any(record["max_info"].get("sss_info") for record in info["proc_history"])


def read_sensors(path: Path, unit: str | None = None) -> mne.Info:
    """The geometry in a table or in any file that MNE reads."""
    try:
        if path.suffix.lower() in table.SUFFIXES:
            return table.read_table(path, unit)
        return files.read_info(path)
    except RtmegError as error:
        raise RtmegError(error.message, error.field or "input.sensors") from error


def load_sensors(settings: Input, fallback: mne.Info | None = None) -> Sensors:
    """The sensors of `input.sensors`, or else those that came with the samples."""
    info = read_sensors(settings.sensors, settings.sensors_unit) if settings.sensors else fallback
    if info is None:
        message = "is needed, since the input holds no coil positions. Name a recording or"
        raise RtmegError(f"{message} a table of sensors.", "input.sensors")
    return Sensors(info, settings.compensation_grade)


def _compensated(info: mne.Info, grade: int | None) -> mne.Info:
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    try:
        return raw.apply_gradient_compensation(grade, verbose="error").info
    except (ValueError, RuntimeError) as error:
        message = f"the sensors file has no coefficients for grade {grade}. Use one that has."
        raise RtmegError(message, "input.compensation_grade") from error
