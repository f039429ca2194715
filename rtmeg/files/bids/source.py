"""The MEG runs of someone's dataset, through MNE-BIDS."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from rtmeg.errors import RtmegError
from rtmeg.geometry.files import reading

DESCRIPTION = "dataset_description.json"
RUN = re.compile(r"sub-.*_task-.*_meg(\.(fif|ds|con|sqd|pdf))?")
"""A folder without an ending is a 4D recording. Calibration and cross-talk files have no task."""
SIDECARS = ("meg.json", "channels.tsv", "events.tsv", "events.json", "coordsystem.json")


def is_dataset(path: Path) -> bool:
    return (path / DESCRIPTION).is_file()


@dataclass(frozen=True)
class SourceRun:
    root: Path
    path: Path

    def read(self) -> mne.io.BaseRaw:
        """With the bad channels and the events that its sidecars give."""
        further = {"allow_maxshield": "yes"} if self.path.suffix == ".fif" else None
        with reading(self.path, "a run of a BIDS dataset"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of sidecars that cleaning does not need
            return _library().read_raw_bids(self._named(), further)

    def sidecar(self, ending: str) -> Path | None:
        """The nearest one that applies to this run."""
        suffix, extension = ending.split(".")
        found = self._named().find_matching_sidecar(suffix, f".{extension}", on_error="ignore")
        return found and Path(found)

    def sidecars(self) -> list[Path]:
        return list(filter(None, map(self.sidecar, SIDECARS)))

    def corrections(self) -> dict[str, Path]:
        """The site's files that the session holds, by their keys in `[clean]`."""
        named = self._named()
        found = {
            "calibration": named.meg_calibration_fpath,
            "cross_talk": named.meg_crosstalk_fpath,
        }
        return {key: Path(path) for key, path in found.items() if path}

    def derived_name(self, label: str) -> Path:
        """Within a derivative dataset. An earlier `proc` label stays, before this one."""
        words = [w for w in self.path.name.split("_")[:-1] if not w.startswith("split-")]
        earlier = "".join(w.removeprefix("proc-") for w in words if w.startswith("proc-"))
        words = [*(w for w in words if not w.startswith("proc-")), f"proc-{earlier}{label}"]
        return self.path.parent.relative_to(self.root) / "_".join([*words, "meg.fif"])

    @property
    def plain_name(self) -> str:
        """That which all processed forms of this run share."""
        return re.sub(r"_(proc|split)-[^_]+|_meg(\.\w+)?$", "", self.path.name)

    def _named(self) -> Any:
        library = _library()
        named = library.BIDSPath(root=self.root, datatype="meg", suffix="meg", check=False)
        entities = library.get_entities_from_fname(self.path.name, on_error="ignore")
        known = {key: value for key, value in entities.items() if key in named.entities}
        return named.update(**known, extension=self.path.suffix or ".pdf")


def runs_of(root: Path) -> list[SourceRun]:
    """Each once, by the first of its parts. Processed forms of a run come after the plain one."""
    _library()
    found = sorted([*root.glob("sub-*/meg/*"), *root.glob("sub-*/ses-*/meg/*")])
    runs = [each for each in found if RUN.fullmatch(each.name)]
    firsts = [each for each in runs if not re.search(r"_split-(?!0*1_)", each.name)]
    if not firsts:
        raise RtmegError(
            f"the dataset {root} has no MEG recordings. Check that it is the right one."
        )
    return [SourceRun(root, each) for each in firsts]


def _library() -> Any:
    try:
        import mne_bids
    except ImportError as error:
        message = (
            'reading a BIDS dataset needs MNE-BIDS. Install it with `pip install "rtmeg[bids]"`.'
        )
        raise RtmegError(message) from error
    return mne_bids
