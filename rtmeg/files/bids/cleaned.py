"""A derivative dataset of cleaned runs."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import mne

from rtmeg import __version__
from rtmeg.core.annotations import Annotation
from rtmeg.errors import RtmegError
from rtmeg.files.atomic import Staging
from rtmeg.files.bids import scanner, shared, sidecars
from rtmeg.files.bids.dataset import save_run
from rtmeg.files.bids.edited import EditedTable, as_json, read_json
from rtmeg.files.bids.naming import beside
from rtmeg.files.bids.source import DESCRIPTION, SourceRun, is_dataset
from rtmeg.files.bids.texts import MISSING, tabular
from rtmeg.files.fif import FifContent
from rtmeg.files.recording import of_raw

SIDECARS = ("meg.json", "channels.tsv")
SOURCE = "raw"
"""The name by which this dataset's links refer to the original one."""
TELLING = (
    *("InstitutionName", "InstitutionAddress", "InstitutionalDepartmentName"),
    *("DeviceSerialNumber", "AssociatedEmptyRoom"),
)
"""The keys that tell the site, or by an empty room's name the date."""
UNNAMED_IN_BIDS = ("/quality.tsv", "*_report.html", "*_headpos.pos")
README = """\
These are MEG recordings from which `rtmeg clean` has removed interference.

BIDS has no names for the following files, so .bidsignore lists them:

quality.tsv      One row of figures for each recording.
*_report.html    What was removed from a recording, and the methods.
*_headpos.pos    The head's positions, in MaxFilter's format.
"""


def refuse_place(root: Path, out: Path) -> None:
    """Results must not mingle with raw data."""
    real, usual = out.resolve(), root / "derivatives" / "rtmeg-clean"
    among = (
        real.is_relative_to(root.resolve()) and (root / "derivatives").resolve() not in real.parents
    )
    if among or (
        is_dataset(out) and read_json(out / DESCRIPTION).get("DatasetType") != "derivative"
    ):
        raise RtmegError(f"{out} is no place for derivatives. Choose an --out such as {usual}.")


def write_root(root: Path, out: Path, runs: Iterable[SourceRun]) -> list[str]:
    """Give the dataset at `out` the shared files that it lacks. Returns the warnings."""
    earlier = read_json(out / DESCRIPTION)
    description = shared.description("rtmeg clean", derived=True) | earlier
    links = {SOURCE: Path(os.path.relpath(root.resolve(), out.resolve())).as_posix()}
    description["DatasetLinks"] = links | earlier.get("DatasetLinks", {})
    table = shared.participants(out, derived=True)
    with Staging() as staging:
        if description != earlier:
            staging.write(out / DESCRIPTION, as_json(description))
        if not any(out.glob("README*")):
            staging.write(out / "README", README)
        for run in runs:
            folder = run.path.parent.relative_to(root)
            table.add(folder.parts[0], {})
            if (own := run.sidecar("coordsystem.json")) and not (out / folder / own.name).exists():
                staging.write(out / folder / own.name, own.read_bytes())
        return shared.ignore(staging, out, UNNAMED_IN_BIDS) + table.save(staging)


def write_run(
    staging: Staging, run: SourceRun, path: Path, content: FifContent, about: str, anonymize: bool
) -> list[str]:
    """The FIF file and its sidecars, which keep what those of the `run` tell."""
    given = set(of_raw(run.read()).annotations)
    added = [each for each in content.annotations if each not in given]
    content, warnings = tabular(content)
    raw = save_run(staging, path, content, anonymize)
    settings = {k: v for k, v in _settings(run, raw).items() if not (anonymize and k in TELLING)}
    staging.write(beside(path, "meg.json"), as_json(settings | {"Description": about}))
    staging.write(beside(path, "channels.tsv"), _channels(run, raw.info))
    if events := _events(run, content.annotations, added, raw.info["sfreq"]):
        plain = path.with_name(re.sub("_proc-[^_]+", "", path.name))  # BIDS allows events no proc
        for ending, text in ("events.tsv", events[0]), ("events.json", as_json(events[1])):
            target = beside(plain, ending)
            if not (target.is_file() and target.read_bytes() == text.encode()):
                staging.write(target, text)
    return warnings


def _settings(run: SourceRun, raw: mne.io.BaseRaw) -> dict[str, Any]:
    task = next(w for w in run.path.name.split("_") if w.startswith("task-")).removeprefix("task-")
    given = read_json(path) if (path := run.sidecar("meg.json")) else {}
    settings = sidecars.settings(raw, task) | scanner.hardware(raw.info) | given
    if rooms := settings.pop("AssociatedEmptyRoom", None):
        links = [rooms] if isinstance(rooms, str) else rooms
        settings["AssociatedEmptyRoom"] = [_link(each) for each in links]
    before = settings["SoftwareFilters"] if isinstance(settings["SoftwareFilters"], dict) else {}
    filters = before | {"DSSP": {"Software": "rtmeg", "Version": __version__}}
    if sss := raw.info["proc_history"][0]["max_info"].get("sss_info"):
        orders = {"InternalOrder": sss["in_order"], "ExternalOrder": sss["out_order"]}
        filters["SSS"] = {key: int(n) for key, n in (orders | {"Rank": sss["nfree"]}).items()}
    source = _link(run.path.relative_to(run.root).as_posix())
    return settings | {"SoftwareFilters": filters, "Sources": [source]}


def _link(name: str) -> str:
    """To a file of the original dataset."""
    name = name.removeprefix("bids::")
    return name if name.startswith("bids:") else f"bids:{SOURCE}:{name.lstrip('/')}"


def _rows(path: Path, key: str) -> tuple[list[str], list[dict[str, str]]]:
    heading, *lines = EditedTable(path, [key]).lines
    columns = heading.split("\t")
    return columns, [dict(zip(columns, line.split("\t"), strict=False)) for line in lines if line]


def _table(columns: Sequence[str], rows: Iterable[dict[str, str]]) -> str:
    cells = ([row.get(key) or MISSING for key in columns] for row in rows)
    return sidecars.table([columns, *cells])


def _channels(run: SourceRun, info: mne.Info) -> str:
    """The run's own table, with its notes, in which only the status may change."""
    columns, rows = _rows(path, "name") if (path := run.sidecar("channels.tsv")) else ([], [])
    if [row.get("name") for row in rows] != info.ch_names:
        return sidecars.channels(info)
    marked = (row | {"status": "bad" if row["name"] in info["bads"] else "good"} for row in rows)
    return _table(list(dict.fromkeys([*columns, "status"])), marked)


def _events(
    run: SourceRun, annotations: Sequence[Annotation], added: Sequence[Annotation], sfreq: float
) -> tuple[str, dict[str, Any]] | None:
    """The run's rows with all their columns, and one for each annotation that was `added`."""
    if not (path := run.sidecar("events.tsv")):
        return sidecars.events(annotations, sfreq) if annotations else None
    columns, rows = _rows(path, "onset")
    if all(row.get("trial_type", MISSING) == MISSING for row in rows):
        for row in rows:  # MNE-BIDS drops rows without a type, once some have one
            row["trial_type"] = row.get("stim_type", row.get("value", "event"))
    for each in added:
        sample = round(each.onset_s * sfreq)
        times = {"onset": sample / sfreq, "duration": round(each.duration_s, 6), "sample": sample}
        rows.append({key: str(value) for key, value in times.items()} | {"trial_type": each.text})
    described = read_json(path) if (path := run.sidecar("events.json")) else {}
    if isinstance(levels := described.get("trial_type", {}).get("Levels"), dict):
        for text in sorted({row["trial_type"] for row in rows} - {MISSING, *levels}):
            levels[text] = "An annotation of the cleaned recording."
    columns = list(dict.fromkeys([*columns, "trial_type"]))
    return _table(columns, sorted(rows, key=_onset)), described


def _onset(row: dict[str, str]) -> float:
    return -1.0 if row["onset"].strip() in (MISSING, "") else float(row["onset"])
