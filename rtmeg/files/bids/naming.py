"""The names of one run's files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import RtmegError
from rtmeg.files.fif_text import distinct


class Entities(NamedTuple):
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    run: str | None = None


class RunNames:
    """The paths of a run in the dataset at `root`."""

    def __init__(self, root: Path, entities: Entities) -> None:
        self.root, self._labels = root, _checked(entities)
        self.subject = f"sub-{self._labels['sub']}"
        self.session, self.task = self._labels.get("ses"), self._labels["task"]
        self.empty_room = self.subject == "sub-emptyroom"
        self.folder = root.joinpath(*self._words("sub", "ses"), "meg")
        self.scans = self.folder.with_name("_".join([*self._words("sub", "ses"), "scans.tsv"]))
        self.coordinates = self.folder / "_".join([*self._words("sub", "ses"), "coordsystem.json"])

    def file(self, ending: str) -> Path:
        return self.folder / "_".join([*self._words(*self._labels), ending])

    def streams(self, names: Iterable[str]) -> list[Path]:
        """A stream's name loses the characters that BIDS forbids. Case alone tells none apart."""
        plain = [re.sub("[^A-Za-z0-9]", "", name) for name in names]
        numbered = distinct([label.lower() for label in plain], "x")
        labels = [label + each[len(label) :] for label, each in zip(plain, numbered, strict=True)]
        return [self.file(f"proc-{label}_meg.fif") for label in labels]

    def confusable(self) -> list[Path]:
        """BIDS applies the sidecars of a run without a number to the task's numbered runs too."""
        other = "meg.json" if "run" in self._labels else "run-*_meg.json"
        return sorted(self.folder.glob("_".join([*self._words("sub", "ses", "task"), other])))

    def _words(self, *prefixes: str) -> list[str]:
        return [f"{key}-{self._labels[key]}" for key in prefixes if key in self._labels]


def beside(recording: Path, ending: str) -> Path:
    """The file whose name has `ending` in place of `meg.fif`."""
    return recording.with_name(recording.name.removesuffix("meg.fif") + ending)


def existing_parts(recording: Path) -> list[Path]:
    """Its files, whether it is split or not, and even if one of them is lost or damaged."""
    parts = sorted(recording.parent.glob(beside(recording, "split-*_meg.fif").name))
    return [recording, *parts] if recording.exists() else parts


def _checked(entities: Entities) -> dict[str, str]:
    labels = {}
    for (key, given), prefix in zip(
        entities._asdict().items(), ("sub", "ses", "task", "run"), strict=True
    ):
        if given is None:
            if key in ("subject", "task"):
                raise RtmegError(f"--bids needs --{key}, such as --subject 01 --task rest.")
            continue
        labels[prefix] = given.removeprefix(f"{prefix}-")
        if not re.fullmatch("[0-9]+" if key == "run" else "[A-Za-z0-9]+", labels[prefix]):
            allowed = "digits" if key == "run" else "the letters A to Z and digits"
            raise RtmegError(f"--{key} is '{given}', but BIDS allows only {allowed} there.")
    return labels
