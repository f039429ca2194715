"""What BIDS says of the sensors. A FIF file may be any maker's, so the coils have to tell."""

import re
from collections import Counter
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

NEUROMAG, OTHER = "Neuromag/Elekta/MEGIN", "Other"
MAKERS = (
    (range(2, 4), NEUROMAG, None),
    (range(3000, 4000), NEUROMAG, None),
    (range(4000, 5000), "BTi/4D", None),
    (range(5000, 6000), "CTF", None),
    (range(6000, 7000), "KIT/Yokogawa", None),
    (range(7000, 7500), OTHER, "BabyMEG"),
    (range(7500, 8000), OTHER, "Artemis 123"),
    (range(8000, 8100), OTHER, "QuSpin OPM"),
    (range(8100, 8200), OTHER, "FieldLine OPM"),
    (range(8200, 8300), OTHER, "Kernel OPM"),
    (range(9000, 9100), "KRISS", None),
    (range(9100, 9200), OTHER, "Compumedics"),
)
"""FIF's coil types, their maker among those that BIDS lists, and a name for any other system."""
DEFAULT_COILS = (FIFF.FIFFV_COIL_VV_MAG_T3, FIFF.FIFFV_COIL_VV_PLANAR_T1)
"""MNE gives these to any MEG channel whose coil it is not told."""
LANDMARKS = {
    FIFF.FIFFV_POINT_NASION: "NAS",
    FIFF.FIFFV_POINT_LPA: "LPA",
    FIFF.FIFFV_POINT_RPA: "RPA",
}
HEAD_FRAME = (
    "The head frame of the FIF format: x runs through the preauricular points to the right, "
    "y through the nasion, and z upwards."
)
SENSOR_FRAME = (
    "The device frame of the FIF file. For a table of sensors, this is the table's frame. "
    "Where the head's position is known, the file's transform leads to the head frame."
)


def coil_of(channel: dict[str, Any]) -> int:
    """Without CTF's compensation grade, which FIF keeps in the upper bits."""
    return int(channel["coil_type"]) & 0xFFFF


def meg_channels(info: mne.Info) -> list[dict[str, Any]]:
    return [channel for channel in info["chs"] if channel["kind"] == FIFF.FIFFV_MEG_CH]


def hardware(info: mne.Info) -> dict[str, str]:
    """The maker of most of the sensors."""
    makers = Counter(map(_maker, meg_channels(info)))
    ((maker, model), _), *_ = makers.most_common()
    return {"Manufacturer": maker} | ({"ManufacturersModelName": model} if model else {})


def coordinate_system(info: mne.Info) -> dict[str, Any] | None:
    """The content of `coordsystem.json`, if the sensors have positions.

    MNE turns every maker's head frame into Neuromag's, so `CTF` or `4DBti` would be untrue here.
    """
    if not any(np.nan_to_num(each["loc"][:3]).any() for each in meg_channels(info)):
        return None
    system = "ElektaNeuromag" if hardware(info)["Manufacturer"] == NEUROMAG else OTHER

    def frame(of: str, description: str) -> dict[str, Any]:
        keys = {"System": system, "Units": "m", "SystemDescription": description}
        return {f"{of}Coordinate{key}": value for key, value in keys.items()}

    content = frame("MEG", SENSOR_FRAME)
    landmarks = _points(info, FIFF.FIFFV_POINT_CARDINAL)
    coils = _points(info, FIFF.FIFFV_POINT_HPI)
    for of, points in (
        ("AnatomicalLandmark", {LANDMARKS[n]: r for n, r in landmarks.items() if n in LANDMARKS}),
        ("HeadCoil", {f"coil{number}": place for number, place in coils.items()}),
    ):
        if points:
            content |= {f"{of}Coordinates": points} | frame(of, HEAD_FRAME)
    return content


def describes(stated: dict[str, Any], own: dict[str, Any]) -> bool:
    """Whether a session's `coordsystem.json` is true of a run whose `own` would be this."""
    try:
        theirs, ours = _metres(stated), _metres(own)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    return stated.get("MEGCoordinateSystem") == own["MEGCoordinateSystem"] and all(
        name in theirs and np.allclose(theirs[name], ours[name], atol=1e-4) for name in ours
    )


def _metres(content: dict[str, Any]) -> dict[str, Any]:
    return {
        name: np.reshape(place, 3) / {"m": 1, "cm": 100, "mm": 1000}[content[f"{of}Units"]]
        for of in ("HeadCoilCoordinate", "AnatomicalLandmarkCoordinate")
        for name, place in content.get(f"{of}s", {}).items()
    }


def _maker(channel: dict[str, Any]) -> tuple[str, str | None]:
    coil = coil_of(channel)
    if coil in DEFAULT_COILS and not re.fullmatch(r"MEG ?\d{3}[1-3]", channel["ch_name"]):
        return OTHER, None
    return next(((maker, model) for coils, maker, model in MAKERS if coil in coils), (OTHER, None))


def _points(info: mne.Info, kind: int) -> dict[int, list[float]]:
    return {
        int(point["ident"]): point["r"].tolist()
        for point in info["dig"] or ()
        if point["kind"] == kind
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        and np.isfinite(point["r"]).all()
    }
