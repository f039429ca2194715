"""The files that all runs of a dataset share. Whatever they hold already stays."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rtmeg import __version__
from rtmeg.errors import RtmegError
from rtmeg.files.atomic import Staging
from rtmeg.files.bids.edited import EditedLines, EditedTable, as_json, read_json
from rtmeg.files.bids.naming import RunNames
from rtmeg.files.bids.scanner import describes

BIDS_VERSION = "1.11.1"
PARTICIPANT_COLUMNS = {
    "participant_id": {"Description": "The participant's label."},
    "age": {"Description": "The age at the time of recording.", "Units": "year"},
    "sex": {"Description": "The sex.", "Levels": {"F": "female", "M": "male", "O": "other"}},
    "hand": {
        "Description": "The handedness.",
        "Levels": {"R": "right", "L": "left", "A": "ambidextrous"},
    },
    "weight": {"Description": "The body's weight.", "Units": "kg"},
    "height": {"Description": "The body's height.", "Units": "m"},
}
UNNAMED_IN_BIDS = ("*_log.json", "*_headpos.pos", "*_feedbacksent.tsv", "*_feedbackshown.tsv")
"""The derivatives for which BIDS has no kind of file."""
RAW_README = """\
These MEG recordings hold every channel as the real-time service rtmeg received it.
The streams that rtmeg computed from them are in derivatives/rtmeg.

Describe the study here. Further exports leave this file as it is.
"""
DERIVED_README = """\
Each proc-NAME file holds the stream NAME, as rtmeg computed it during the recording.

BIDS has no names for the following files, so .bidsignore lists them:

*_log.json           The config, the flags and the operator's actions.
*_headpos.pos        The head's positions, in MaxFilter's format.
*_feedbacksent.tsv   The feedback that rtmeg sent.
*_feedbackshown.tsv  The feedback that the participant's page drew.
"""


def participants(root: Path, derived: bool) -> EditedTable:
    columns = list(PARTICIPANT_COLUMNS)
    return EditedTable(root / "participants.tsv", columns[:1] if derived else columns)


def scans(names: RunNames) -> EditedTable:
    return EditedTable(names.scans, ["filename", "acq_time"])


def description(name: str, derived: bool) -> dict[str, Any]:
    """The content of `dataset_description.json`."""
    return {
        "Name": name,
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative" if derived else "raw",
        "GeneratedBy": [{"Name": "rtmeg", "Version": __version__}],
    }


def ignore(staging: Staging, root: Path, patterns: Iterable[str]) -> list[str]:
    """Add those that `.bidsignore` lacks. Returns the warnings."""
    ignored = EditedLines(root / ".bidsignore")
    ignored.lines += [each for each in patterns if each not in ignored.lines]
    return ignored.save(staging)


def complete_root(staging: Staging, names: RunNames, derived: bool) -> list[str]:
    """Give the top folder what it lacks, and list the subject. Returns the warnings."""
    root, table = names.root, participants(names.root, derived)
    name = "rtmeg" if derived else root.resolve().name
    _create(staging, root / "dataset_description.json", as_json(description(name, derived)))
    if not any(root.glob("README*")):
        _create(staging, root / "README", DERIVED_README if derived else RAW_README)
    if table.new and not derived:
        _create(staging, root / "participants.json", as_json(PARTICIPANT_COLUMNS))
    others = sorted(each.name for each in root.glob("sub-*") if each.is_dir()) if table.new else []
    for subject in (*others, names.subject):
        table.add(subject, {})
    return table.save(staging) + (ignore(staging, root, UNNAMED_IN_BIDS) if derived else [])


def share_coordinates(staging: Staging, path: Path, own: dict[str, Any]) -> list[str]:
    """The first run of a session gives them. Returns a warning if they do not suit this run."""
    try:
        if _create(staging, path, as_json(own)) or describes(read_json(path), own):
            return []
    except RtmegError as error:
        return [error.message]
    return [
        f"{path} stays as it is, but this recording has other head points or another frame, which "
        "its FIF file holds. Give it its own --session, or delete that file and export again."
    ]


def _create(staging: Staging, path: Path, content: str) -> bool:
    if absent := not (path.exists() or path.is_symlink()):
        staging.claim(path, replaceable=True)  # another export may bring the same file meanwhile
        staging.write(path, content)
    return absent
