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
from rtmeg.config.sections import Input
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.geometry import files, table
from rtmeg.geometry.records import processing

NOISE = {"mag": 1e-13, "grad": 1e-11}
"""Nominal noise in T and T/m. Their ratio is the usual weight of 100 on magnetometers."""
OF_THE_SAMPLES = (
    *("sfreq", "highpass", "lowpass", "maxshield", "meas_date", "meas_id", "utc_offset"),
    *("subject_info", "experimenter", "description", "proj_id", "proj_name"),
    *("acq_pars", "acq_stim", "events"),
)
"""Keys of a measurement info that a sensors file cannot lend to other samples."""
UNKNOWN = dict.fromkeys(("meas_date", "subject_info", "experimenter", "description"))
SPELLINGS = (
    (re.compile(r"^([A-Z]+\d+)-\d{3,4}$"), r"\1"),  # CTF: MLC11-2908 is MLC11
    (re.compile(r"\[([XYZ])\]$"), r"\1"),  # Cerca: KB [X] is KBX
    (re.compile(r"^(\d\d:\d\d):50$"), r"\1-BZ_CL"),  # FieldLine's closed loop
    (re.compile(r"^(\d\d:\d\d):28$"), r"\1-BZ_OL"),  # and its open loop
)


def normalise(name: str) -> str:
    """One spelling for `MEG 0113` and `meg0113`, and for each pair of `SPELLINGS`."""
    name = name.strip().upper()
    for pattern, usual in SPELLINGS:
        name = pattern.sub(usual, name)
    return re.sub(r"[\s_-]", "", name)


class Sensors:
    """The MEG channels of a measurement info, in its order, and the references that they need.

    Where `info` only lends its geometry, `own` is the samples' own info. Without `stated`, neither
    of the two is known to say what has been done to the samples. Unless `positions` are needed, it
    takes channels of which none has a position, and even an info without MEG channels.
    """

    def __init__(
        self,
        info: mne.Info,
        compensation_grade: int | None = None,
        own: mne.Info | None = None,
        stated: bool = True,
        positions: bool = True,
    ) -> None:
        self.given, self.stated = info, stated
        self.warnings: list[str] = []
        meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=[]).tolist()
        if not positions <= len(meg) <= limits.CHANNELS:
            message = f"holds {len(meg)} MEG channels; rtmeg takes 1 to {limits.CHANNELS}."
            raise RtmegError(f"{message} Check that it is the right file.", "input.sensors")
        picks, self.unplaced = _placed(info, meg)
        self.placed = len(self.unplaced) < len(meg)
        """Whether the channels have positions, without which no spatial method can work."""
        if not self.placed:
            picks, self.unplaced = meg, []
        if self.unplaced:
            self.warnings.append(
                f"There is no position for {listing(self.unplaced)}, so no stream uses them."
            )
        self.all_names: list[str] = list(info.ch_names)
        self.trigger_names: list[str] = [
            channel["ch_name"] for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_STIM_CH
        ]
        self.info: mne.Info = _picked(info, picks)
        """For geometry alone: MNE refuses that of a file with a history. See `header`."""
        theirs = own or info
        known = {key: theirs[key] for key in OF_THE_SAMPLES if key in theirs} if stated else UNKNOWN
        self.info = mne.Info(self.info, **known, proc_history=[])
        graded = [dict(channel) for channel in self.info["chs"]]
        self._set_grade(compensation_grade)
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
        self.types: list[str] = [mne.channel_type(self.info, pick) for pick in self.picks]
        if positions:
            self.require_positions()
        self.noise: Array = np.array([NOISE[kind] for kind in self.types])
        keys = [normalise(name) for name in self.names]
        self._index = {key: index for index, key in enumerate(keys)}
        if len(self._index) < len(keys):
            twins = [n for n, key in zip(self.names, keys, strict=True) if keys.count(key) > 1]
            message = f"the names {listing(twins)} differ only in spelling. Rename them."
            raise RtmegError(message, "input.sensors")
        self.bads = frozenset(i for i, name in enumerate(self.names) if name in self.info["bads"])
        self.projected_without = np.flatnonzero(self.rows_in(theirs["bads"]) >= 0).tolist()
        """The channels that MNE leaves out when it applies this header's projectors."""
        if stated:
            self.bads |= set(self.projected_without)
        self._done = {
            "projs": [self.respelt(each) for each in theirs["projs"]],
            "proc_history": theirs["proc_history"] if stated else [],
            "bads": list(dict.fromkeys([*self.info["bads"], *(self.names[i] for i in self.bads)])),
        }
        if compensation_grade is None:
            self._done["chs"] = graded  # even where lead fields cannot follow it

    def require_positions(self) -> None:
        if not self.placed:
            message = f"there is no position for {listing(self.names) or 'any MEG channel'}."
            raise RtmegError(
                f"{message} Name a recording or a table that has them.", "input.sensors"
            )

    def _set_grade(self, wanted: int | None) -> None:
        grade = self.info.compensation_grade or 0
        if grade and not self.info["comps"]:
            for channel in self.info["chs"]:
                channel["coil_type"] = int(channel["coil_type"]) & 0xFFFF
            if wanted is None:
                self.warnings.append(
                    f"The data have the compensation grade {grade}, but not its coefficients, so "
                    "lead fields are off. Name a recording with its references in input.sensors."
                )
        if wanted not in (None, self.info.compensation_grade or 0):
            self.info = _compensated(self.info, wanted)

    @property
    def header(self) -> mne.Info:
        """For a file of these samples: with their history, and without a made-up head position."""
        unknown = self.headless and np.array_equal(self.pose, np.eye(4))
        return mne.Info(self.info, **self._done, **({"dev_head_t": None} if unknown else {}))

    def respelt(self, projector: mne.Projection) -> mne.Projection:
        """With the channels' names as they are spelt here."""
        names = list(projector["data"]["col_names"])
        for name, row in zip(self.names, self.rows_in(names), strict=True):
            if row >= 0:
                names[row] = name
        return mne.Projection(**{**projector, "data": {**projector["data"], "col_names": names}})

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
            [
                *each.fingerprint,
                sorted(each.bads),
                [p["r"] for p in each.info["dig"] or ()],
                *each._state(),
            ]
            for each in (self, other)
        )
        return not mne.utils.object_diff(own, theirs)

    def _state(self) -> list[object]:
        projected = any(each["active"] for each in self._done["projs"])
        return [*processing(self.header), projected and self.stated]

    @property
    def lowpass_hz(self) -> float:
        """The scanner's low-pass; infinite where the info only gives half its own rate."""
        stated = self.info["lowpass"]
        return float(stated) if stated and stated < self.info["sfreq"] / 2 else np.inf

    @cached_property
    def positions(self) -> Array:
        """(channels, 3), in metres in the head frame."""
        device = np.nan_to_num([each["loc"][:3] for each in self.channels]).reshape(-1, 3)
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
        raw = mne.io.RawArray(
            np.eye(self.info["nchan"]),
            mne.Info(_compensated(self.info, 0), projs=[]),
            verbose=False,
        )
        raw.apply_gradient_compensation(self.info.compensation_grade, verbose="error")
        return np.asarray(raw.get_data(self.picks))

    def indices(self, names: Iterable[str], field: str) -> frozenset[int]:
        """The channels with these names, in any spelling."""
        names = [name for name in names if normalise(name) not in map(normalise, self.unplaced)]
        for name in names:
            if normalise(name) not in self._index:
                hint = suggest(name, self.names) if self.names else "The input has none."
                message = f"there is no MEG channel '{name}'. {hint}"
                raise RtmegError(message, field)
        return frozenset(self._index[normalise(name)] for name in names)

    def rows_in(self, names: Sequence[str]) -> Array:
        """For each MEG channel its place among `names`, or -1."""
        places = {normalise(name): place for place, name in enumerate(names)}
        return np.array([places.get(key, -1) for key in self._index], int)


def _placed(info: mne.Info, meg: list[int]) -> tuple[list[int], list[str]]:
    """The sensors and references that have a position, and the names of the sensors without."""
    chs, picks = info["chs"], mne.pick_types(info, meg=True, ref_meg=True, exclude=[]).tolist()
    lost = {i for i in picks if not (np.isfinite(chs[i]["loc"]).all() and chs[i]["loc"][9:].any())}
    if info["comps"]:
        lost &= set(meg)
    return [i for i in picks if i not in lost], [chs[i]["ch_name"] for i in meg if i in lost]


def _picked(info: mne.Info, picks: list[int]) -> mne.Info:
    """MNE has no info without channels, so one that no input has stands in for none."""
    if not picks:
        return mne.create_info(["(none)"], info["sfreq"], "misc")
    return mne.pick_info(info, picks, verbose="error")


def stated_grade(info: mne.Info | None) -> int | None:
    """The compensation grade of the samples that `info` came with, if it tells."""
    return (
        (info.compensation_grade or 0)
        if info and (info.compensation_grade or info["comps"])
        else None
    )


def read_sensors(path: Path, unit: str | None = None) -> mne.Info:
    """The geometry in a table or in any file that MNE reads."""
    try:
        if path.suffix.lower() in table.SUFFIXES:
            return table.read_table(path, unit)
        return files.read_info(path)
    except RtmegError as error:
        raise RtmegError(error.message, error.field or "input.sensors") from error


def load_sensors(
    settings: Input,
    own: mne.Info | None = None,
    stated: bool = True,
    read: mne.Info | None = None,
    positions: bool = True,
) -> Sensors:
    """The sensors of `input.sensors`, or else those of the samples' `own` info.

    Args:
        stated: Whether `own` tells all that has been done to the samples.
        read: The content of `input.sensors`, if that is at hand.
        positions: Whether the sensors must have positions.
    """
    told = own is not None and (own["proc_history"] or any(p["active"] for p in own["projs"]))
    stated = own is not None and bool(stated or told)
    if not settings.sensors and own is not None:
        return Sensors(own, settings.compensation_grade, None, stated, positions)
    if not settings.sensors:
        message = "is needed, since the input holds no coil positions. Name a recording or"
        raise RtmegError(f"{message} a table of sensors.", "input.sensors")
    info = read or read_sensors(settings.sensors, settings.sensors_unit)
    grade = settings.compensation_grade
    if grade is None and own is not None:
        grade = (own.compensation_grade or 0) if stated else stated_grade(own)
    return Sensors(info, grade, own if stated else None, stated, positions)


def _compensated(info: mne.Info, grade: int | None) -> mne.Info:
    # MNE refuses to compensate samples that have been projected, but here are none.
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), mne.Info(info, projs=[]), verbose="error")
    try:
        changed = raw.apply_gradient_compensation(grade, verbose="error").info
        return mne.Info(changed, projs=info["projs"])
    except (ValueError, RuntimeError) as error:
        message = f"the sensors file has no coefficients for grade {grade}. Use one that has."
        raise RtmegError(message, "input.compensation_grade") from error
