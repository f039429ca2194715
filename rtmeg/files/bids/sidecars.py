"""The files that describe one recording: its settings, its channels and its events."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import mne
from mne.io.constants import FIFF

from rtmeg.core.annotations import Annotation
from rtmeg.files.bids.scanner import coil_of, meg_channels
from rtmeg.files.bids.texts import MISSING, cell

AXIAL = {
    int(coil) for name, coil in FIFF.items() if name.startswith("FIFFV_COIL_") and "GRAD" in name
}
"""The gradiometers that measure in tesla, and that MNE therefore calls magnetometers."""
TYPES = {
    "grad": "MEGGRADPLANAR",
    "stim": "TRIG",
    "chpi": "HLU",
    "temperature": "TEMP",
    **dict.fromkeys(("ias", "syst", "exci"), "MEGOTHER"),
    **{kind: kind.upper() for kind in ("eeg", "eog", "ecg", "emg", "ecog", "seeg", "dbs")},
    **{kind: kind.upper() for kind in ("resp", "gsr", "eyegaze", "pupil")},
}
UNITS = {
    FIFF.FIFF_UNIT_T: "T",
    FIFF.FIFF_UNIT_T_M: "T/m",
    FIFF.FIFF_UNIT_V: "V",
    FIFF.FIFF_UNIT_AM: "Am",
    FIFF.FIFF_UNIT_M: "m",
    FIFF.FIFF_UNIT_S: "S",
    FIFF.FIFF_UNIT_CEL: "oC",
    FIFF.FIFF_UNIT_RAD: "rad",
    FIFF.FIFF_UNIT_PX: "pixel",
    FIFF.FIFF_UNIT_NONE: "arbitrary",
}
EVENT_COLUMNS = {
    "onset": {"Description": "The time from the first sample.", "Units": "s"},
    "duration": {"Description": "The length of the event.", "Units": "s"},
    "trial_type": {"Description": "The text of an annotation, or a trigger as CHANNEL/CODE."},
    "value": {"Description": "The number of the trial_type among this run's, in sorted order."},
    "sample": {"Description": "The sample of the onset. The first sample is 0."},
    "original": {"Description": "The marker's text, where the FIF file has another spelling."},
}


def settings(raw: mne.io.BaseRaw, task: str) -> dict[str, Any]:
    """The content of `meg.json`, but for the hardware."""
    info, types = raw.info, Counter(_types(raw.info))
    points = {point["kind"] for point in info["dig"] or ()}
    compensation = {"SpatialCompensation": {"GradientOrder": raw.compensation_grade}}
    return {
        "TaskName": task,
        "SamplingFrequency": info["sfreq"],
        "PowerLineFrequency": info["line_freq"] or MISSING,
        "DewarPosition": MISSING,
        "SoftwareFilters": compensation if raw.compensation_grade or info["comps"] else MISSING,
        "DigitizedLandmarks": FIFF.FIFFV_POINT_CARDINAL in points,
        "DigitizedHeadPoints": FIFF.FIFFV_POINT_EXTRA in points,
        "RecordingDuration": (int(raw.n_times) - 1) / info["sfreq"],
        "RecordingType": "continuous",
        "MEGChannelCount": len(meg_channels(info)),
        "MEGREFChannelCount": types["MEGREFMAG"] + types["MEGREFGRADAXIAL"],
        **{f"{kind}ChannelCount": types[kind] for kind in ("EEG", "EOG", "ECG", "EMG")},
        "MiscChannelCount": types["MISC"],
        "TriggerChannelCount": types["TRIG"],
    }


def localisation(raw: mne.io.BaseRaw, tracked: bool) -> dict[str, Any]:
    """The keys of `meg.json` about following the head, as far as the recording tells."""
    try:
        frequencies, status, _ = mne.chpi.get_chpi_info(raw.info, on_missing="ignore")
        active = status is not None and mne.chpi.get_active_chpi(raw, on_missing="ignore").any()
    except (KeyError, ValueError, NotImplementedError):  # a header that names absent channels
        frequencies, active = (), False
    if not (tracked or active or mne.pick_channels_regexp(raw.ch_names, "HLC00[123][123]")):
        return {}
    coils = {"HeadCoilFrequency": list(map(float, frequencies))} if len(frequencies) else {}
    return {"ContinuousHeadLocalization": True} | coils


def channels(info: mne.Info) -> str:
    """The content of `channels.tsv`."""
    header = "name", "type", "units", "low_cutoff", "high_cutoff", "sampling_frequency"
    band, bads = (info["highpass"], info["lowpass"], info["sfreq"]), set(info["bads"])
    rows = [
        (
            name,
            kind,
            UNITS.get(ch["unit"], MISSING),
            *band,
            "bad" if name in bads else "good",
            MISSING,
        )
        for name, kind, ch in zip(info.ch_names, _types(info), info["chs"], strict=True)
    ]
    return table([(*header, "status", "status_description"), *rows])


def events(annotations: Sequence[Annotation], sfreq: float) -> tuple[str, dict[str, Any]]:
    """The contents of `events.tsv` and `events.json`."""
    values = {text: n for n, text in enumerate(sorted({each.text for each in annotations}), 1)}
    rows = []
    for each in sorted(annotations, key=lambda each: each.onset_s):
        sample = round(each.onset_s * sfreq)
        original = cell(dict(each.extras).get("original", each.text))
        original = MISSING if original == each.text else original
        rows.append(
            (sample / sfreq, each.duration_s, each.text, values[each.text], sample, original)
        )
    width = len(EVENT_COLUMNS) - all(row[-1] == MISSING for row in rows)
    columns = dict(list(EVENT_COLUMNS.items())[:width])
    return table([columns, *(row[:width] for row in rows)]), columns


def _types(info: mne.Info) -> list[str]:
    types = []
    for kind, channel in zip(info.get_channel_types(), info["chs"], strict=True):
        shape = "GRADAXIAL" if coil_of(channel) in AXIAL else "MAG"
        types.append(
            (TYPES | {"mag": f"MEG{shape}", "ref_meg": f"MEGREF{shape}"}).get(kind, "MISC")
        )
    return types


def table(rows: Iterable[Iterable[object]]) -> str:
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)
