"""Adding one run to a dataset."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import mne

from rtmeg.errors import RtmegError, listing
from rtmeg.files.atomic import Staging, refusal
from rtmeg.files.bids import scanner, shared, sidecars
from rtmeg.files.bids.edited import as_json, read_json
from rtmeg.files.bids.naming import Entities, RunNames, beside, existing_parts
from rtmeg.files.bids.texts import MISSING, tabular
from rtmeg.files.events import Choice, trigger_annotations
from rtmeg.files.fif import FifContent
from rtmeg.geometry.files import parts, read_raw


class Dataset:
    """The input is the raw data, and all that rtmeg made of it goes to `derivatives/rtmeg`.

    The calls are `claim`, `write_input`, `write_stream` for each stream, and `write_shared`, all
    with one `Staging`. `close` comes after that has ended. Each `write_` returns its warnings.
    """

    def __init__(
        self,
        root: Path,
        entities: Entities,
        overwrite: bool,
        anonymize: bool,
        choice: Choice | None,
    ) -> None:
        self._raw = RunNames(root, entities)
        self.derived = RunNames(root / "derivatives" / "rtmeg", entities)
        self.input = self._raw.file("meg.fif")
        self._overwrite, self._anonymize, self._choice = overwrite, anonymize, choice
        self._created: list[Path] = []
        self._parts: list[str] = []
        self._leftovers: set[Path] = set()

    def claim(self, staging: Staging, info: mne.Info, streams: Sequence[Path]) -> None:
        """Refuse what cannot be done with an input of this `info`, and make the folders."""
        if not scanner.meg_channels(info):
            raise RtmegError(
                "the recording has no MEG channels, and BIDS takes FIF files only for MEG. Export "
                "it without --bids. MNE-BIDS can convert the EEG or EMG in input_raw.fif."
            )
        self._info = info
        for other in self.input.parent.glob(beside(self.input, "meg*").name):
            if other.suffix not in (".fif", ".json"):
                raise RtmegError(f"{other} is this run in another format. Choose another --run.")
        if (earlier := existing_parts(self.input)) and not self._overwrite:
            raise RtmegError(f"{earlier[0]} exists. Choose another --run, or add --overwrite.")
        staging.claim(self._raw.file("events.tsv"), self._raw.file("events.json"))
        for path in (self.input, *streams):
            staging.claim(*existing_parts(path), beside(path, "channels.tsv"))
            staging.claim(beside(path, "meg.json"))
            read_json(beside(path, "meg.json"))
        present = self.derived.folder.glob(self.derived.file("proc-*_meg.fif").name)
        self._leftovers = set(present).difference(*map(existing_parts, streams))
        shared.scans(self._raw)
        for names in (self._raw, self.derived):
            shared.participants(names.root, names is self.derived)
            self._make(names.folder)

    def write_input(self, staging: Staging, content: FifContent, tracked: bool) -> list[str]:
        triggers = trigger_annotations(content.info, content.read, content.n_samples, self._choice)
        content, warnings = tabular(replace(content, annotations=[*content.annotations, *triggers]))
        raw = save_run(staging, self.input, content, self._anonymize)
        saved = parts(raw)
        self._parts = [each.name for each in saved] if len(saved) > 1 else [self.input.name]
        self._describe(staging, self.input, raw, sidecars.localisation(raw, tracked))
        table, columns = self._raw.file("events.tsv"), self._raw.file("events.json")
        if content.annotations:
            rows, described = sidecars.events(content.annotations, content.info["sfreq"])
            staging.write(table, rows)
            staging.write(columns, as_json(described | read_json(columns)))
        else:
            staging.remove(table)
            staging.remove(columns)
        return warnings

    def write_stream(
        self, staging: Staging, path: Path, name: str, content: FifContent
    ) -> list[str]:
        content, warnings = tabular(content)
        about = {"Description": f"The stream '{name}', as rtmeg computed it during the recording."}
        self._describe(staging, path, save_run(staging, path, content, self._anonymize), about)
        return warnings

    def write_shared(self, staging: Staging) -> list[str]:
        """Last of all, so that what was typed into these files during a long export stays."""
        warnings = shared.complete_root(staging, self._raw, derived=False)
        warnings += shared.complete_root(staging, self.derived, derived=True)
        if not self._raw.empty_room and (system := scanner.coordinate_system(self._info)):
            warnings += shared.share_coordinates(staging, self._raw.coordinates, system)
        date = self._info["meas_date"]
        if self._anonymize and date and _names_day(self._raw.session or "", date):
            warnings.append(f"--session {self._raw.session} tells the date that --anonymize hides.")
        if others := self._raw.confusable():
            warnings.append(
                f"{others[0]} belongs to the same task, and BIDS applies the sidecars of a run "
                "without a number to the numbered runs too. Export each of them with --run."
            )
        if left := listing(sorted(each.name for each in self._leftovers)):
            warnings.append(f"This recording has no stream for {left}, which an earlier one left.")
        return warnings + self._list_scan(staging, date)

    def close(self) -> None:
        """Remove the new folders that have stayed empty."""
        for folder in reversed(self._created):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def _make(self, folder: Path) -> None:
        self._created += [each for each in (*folder.parents[::-1], folder) if not each.exists()]
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise refusal(folder, error) from error

    def _describe(
        self, staging: Staging, path: Path, raw: mne.io.BaseRaw, further: dict[str, Any]
    ) -> None:
        """An earlier `meg.json` keeps all that the recording does not tell."""
        own = sidecars.settings(raw, self._raw.task) | scanner.hardware(self._info) | further
        known = {key: value for key, value in own.items() if value != MISSING}
        settings = beside(path, "meg.json")
        staging.write(settings, as_json(own | read_json(settings) | known))
        staging.write(beside(path, "channels.tsv"), sidecars.channels(raw.info))

    def _list_scan(self, staging: Staging, date: datetime | None) -> list[str]:
        table, cells = shared.scans(self._raw), {}
        if self._anonymize:
            cells["acq_time"] = MISSING
        elif date:
            cells["acq_time"] = f"{date.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
        new = [f"meg/{name}" for name in self._parts]
        run = f"meg/{self.input.name}"
        old = [key for key in table.listed() if re.sub(r"_split-\d+", "", key) == run]
        if self._anonymize or existing_parts(self.input) or old != new:
            table.replace(old, new, cells)
        return table.save(staging)


def save_run(staging: Staging, path: Path, content: FifContent, anonymize: bool) -> mne.io.BaseRaw:
    """In place of all earlier parts. Returns the recording as it was saved."""
    content.save(staging, path, anonymize, bids=True)
    for earlier in existing_parts(path):
        staging.remove(earlier)
    return read_raw(existing_parts(staging.path(path))[0])


def _names_day(label: str, date: datetime) -> bool:
    """In any time zone."""
    return any(f"{date + timedelta(days):%Y%m%d}" in label for days in (-1, 0, 1))
