"""A recording's place in a BIDS dataset, through `mne-bids`."""

import re
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne

from rtmeg import __version__
from rtmeg.core.annotations import Annotation
from rtmeg.errors import RtmegError, listing
from rtmeg.files.atomic import Staging
from rtmeg.files.events import trigger_annotations
from rtmeg.files.fif import FifContent
from rtmeg.files.fif_text import distinct
from rtmeg.geometry.files import read_raw


class Entities(NamedTuple):
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    run: str | None = None


def _library() -> Any:
    try:
        import mne_bids
    except ImportError as error:
        raise RtmegError('--bids needs mne-bids. Run `pip install "rtmeg[bids]"`.') from error
    return mne_bids


def _tabular(content: FifContent) -> tuple[FifContent, list[str]]:
    """With the triggers as annotations, and with texts that a TSV file can hold."""
    annotations, changed = list[Annotation](), dict[str, str]()
    for each in content.annotations:
        if (
            text := "(n/a)" if each.text == "n/a" else re.sub(r"[\t\n\r]", " ", each.text)
        ) != each.text:
            changed[each.text] = text
        annotations.append(each._replace(text=text))
    annotations += trigger_annotations(content.info, content.read, content.n_samples)
    texts = listing([f"{old!r} is {new!r}" for old, new in changed.items()])
    warnings = [f"BIDS cannot hold some markers' texts: {texts}."] * bool(changed)
    return replace(content, annotations=annotations), warnings


class Dataset:
    """The input is the raw data, and all that rtmeg made of it goes to `derivatives/rtmeg`."""

    def __init__(self, root: Path, entities: Entities) -> None:
        labels = {}
        for (key, given), prefix in zip(
            entities._asdict().items(), ("sub", "ses", "task", "run"), strict=True
        ):
            if given is None and key in ("subject", "task"):
                raise RtmegError(f"--bids needs --{key}, such as --subject 01 --task rest.")
            labels[key] = label = given and given.removeprefix(f"{prefix}-")
            if given is not None and not re.fullmatch(
                "[0-9]+" if key == "run" else "[A-Za-z0-9]+", label
            ):
                allowed = "digits" if key == "run" else "the letters A to Z and digits"
                raise RtmegError(f"--{key} is '{given}', but BIDS allows only {allowed} there.")
        self._raw = _library().BIDSPath(
            root=root, datatype="meg", suffix="meg", extension=".fif", **labels
        )
        self._derivatives = root / "derivatives" / "rtmeg"
        self.input = Path(self._raw.fpath)

    def derived(self, suffix: str, extension: str, label: str | None = None) -> Path:
        changes = {"suffix": suffix, "extension": extension, "processing": label}
        return Path(self._raw.copy().update(root=self._derivatives, check=False, **changes).fpath)

    def streams(self, names: Iterable[str]) -> list[Path]:
        """A stream's name loses the characters that BIDS forbids."""
        labels = distinct([re.sub("[^A-Za-z0-9]", "", name) for name in names], "x")
        return [self.derived("meg", ".fif", label) for label in labels]

    def write_input(self, content: FifContent, anonymize: bool) -> list[str]:
        """With its sidecars. Returns the warnings."""
        library = _library()
        self._raw.root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self._raw.root) as folder, mne.use_log_level("error"):
            content, respelt = _tabular(content)
            with Staging() as staging:
                path = Path(folder) / "input_raw.fif"
                found = respelt + content.save(staging, path, anonymize)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of what no stream can know, such as the mains
                library.write_raw_bids(read_raw(path), self._raw, overwrite=True, verbose="error")
        self.derived("meg", ".fif").parent.mkdir(parents=True, exist_ok=True)
        library.make_dataset_description(
            path=self._derivatives,
            name="rtmeg",
            dataset_type="derivative",
            generated_by=[{"Name": "rtmeg", "Version": __version__}],
            verbose="error",
        )
        return found
