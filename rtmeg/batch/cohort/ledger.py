"""What a folder holds already, so that a run can resume, and its table of quality."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rtmeg import __version__
from rtmeg.batch.clean.job import CleanJob, CleanResult, unnamed
from rtmeg.batch.report.findings import covered_s
from rtmeg.config.loading import paths_in
from rtmeg.errors import RtmegError, listing
from rtmeg.files import fif
from rtmeg.files.atomic import Staging, write_whole
from rtmeg.files.bids.texts import MISSING, cell

TABLE, STATE = "quality.tsv", ".rtmeg-clean"
COLUMNS = (
    "file", "recording", "status", "duration_s", "meg_channels", "bad_channels", "bad_names",
    "level_before", "level_after", "level_unit", "bursts", "burst_s", "transients",
    "most_components", "projectors", "sss_rank", "rejected_s", "gaps", "head_moved_mm", "version",
    "messages",
)  # fmt: skip
COUNTING = {"input", "head", "clean"}
"""The sections of a config on which a cleaned file depends."""
LOOKS, LOOK_BYTES = 16, 1 << 14
Row = dict[str, Any]


class Ledger:
    """Each cleaned file has an entry in a hidden folder, which takes its place along with it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.table = folder, folder / TABLE

    def claim(self, overwrite: bool) -> None:
        """A table that this class has not written is kept, unless `overwrite` is given."""
        ours = self.table.is_file() and self.table.read_bytes().startswith(b"file\trecording\t")
        Staging(overwrite).claim(self.table, replaceable=ours)

    def holds(self, job: CleanJob) -> bool:
        """Whether this job has been done. Other results of its name are refused."""
        entry = self._earlier(job)
        if not any(self._present(entry)):
            return False
        if entry["source"] != _fingerprint(job):
            raise RtmegError(
                f"{job.out} was made from other data, with other settings or by another version. "
                "Choose another --out, or add --overwrite."
            )
        return all(self._present(entry))

    def warnings(self, job: CleanJob) -> list[str]:
        """Of a job that it holds: files that have since been edited, or damaged."""
        sizes = {
            self.folder / name: stamp[0][0] for name, stamp in self._earlier(job)["files"].items()
        }
        changed = [path.name for path, size in sizes.items() if path.stat().st_size != size]
        text = f"{listing(changed)} has changed since it was written. Delete it if it is damaged."
        return [text] * bool(changed)

    def _earlier(self, job: CleanJob) -> dict[str, Any]:
        """Its entry. That has another name if more recordings have changed the results' names."""
        if own := _read(self._entry(job)):
            return own
        place, found = _place(job), self._entries()
        same = (e for e in found if e["place"] == place and e["source"] == _fingerprint(job))
        return next((each for each in same if all(self._present(each))), {"files": {}})

    def _entries(self) -> Iterator[dict[str, Any]]:
        return filter(None, map(_read, (self.folder / STATE).glob("*.json")))

    def incomplete(self, job: CleanJob) -> list[Path]:
        """What is left of this job's results if some are missing, unless it has been changed."""
        entry = _read(self._entry(job))
        if not entry or entry["source"] != _fingerprint(job):
            return []
        left = {self.folder / name: stamp for name, stamp in entry["files"].items()}
        return [path for path, stamp in left.items() if _stamps(path) == stamp]

    def enter(self, staging: Staging, job: CleanJob, outcome: CleanResult) -> None:
        """After all the job's files have been written into `staging`."""
        files = {self._name(path): _stamps(aside) for path, aside in staging.pending().items()}
        row = self.row(job, "cleaned", outcome.warnings) | _figures(outcome)
        entry = {"source": _fingerprint(job), "place": _place(job), "files": files, "row": row}
        staging.claim(path := self._entry(job), replaceable=True)
        path.parent.mkdir(exist_ok=True)
        staging.write(path, json.dumps(entry, indent=1))

    def row(self, job: CleanJob, status: str, messages: Iterable[str]) -> Row:
        text, source = " ".join(dict.fromkeys(messages)), str(job.path)
        if job.options.anonymize:
            text = unnamed(text, job.path, job.config)
        named = {} if job.options.anonymize else {"recording": source}
        told = {"status": status, "version": __version__, "messages": text}
        return {"file": self._name(job.out), **named, **told}

    def write_table(self, failures: Iterable[Row]) -> None:
        """A row for each result in the folder, of whichever run, and for each failure."""
        done = (each["row"] for each in self._entries() if any(self._present(each)))
        rows = {row["file"]: row for row in (*done, *failures)}
        lines = (_line(rows[name]) for name in sorted(rows))
        write_whole(self.table, "".join(["\t".join(COLUMNS) + "\n", *lines]))

    def _present(self, entry: Mapping[str, Any]) -> list[bool]:
        return [(self.folder / name).exists() for name in entry["files"]]

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _entry(self, job: CleanJob) -> Path:
        return self.folder / STATE / f"{_digest(self._name(job.out))}.json"


def _figures(outcome: CleanResult) -> Row:
    found, cleaning = outcome.findings, outcome.findings.cleaning
    assert cleaning
    (before, after, unit), (_, moved), removals = found.levels(), found.movement, cleaning.removals
    rejected = [each for each in cleaning.annotations() if each.text.lower().startswith("bad")]
    return {
        "duration_s": round(found.duration_s, 1),
        "meg_channels": len(found.source.sensors),
        "bad_channels": len(found.bad_channels),
        "bad_names": ", ".join(found.bad_channels),
        "level_before": round(before, 1),
        "level_after": round(after, 1),
        "level_unit": unit,
        "bursts": len(removals.bursts),
        "burst_s": round(sum(each.stop_s - each.start_s for each in removals.bursts), 1),
        "transients": len(removals.transients),
        "most_components": max(fit.removed for fit in cleaning.fits),
        "projectors": len(cleaning.projectors),
        "sss_rank": cleaning.maxwell.still.rank if cleaning.maxwell else "",
        "rejected_s": round(covered_s(rejected, found.duration_s), 1),
        "gaps": len(found.gaps),
        "head_moved_mm": round(float(moved.max()), 1) if len(moved) else "",
    }


def _line(row: Row) -> str:
    texts = (str(row.get(column, "")) for column in COLUMNS)
    return "\t".join(cell(text) if text else MISSING for text in texts) + "\n"


def _read(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        entry = json.loads(path.read_bytes())
        if isinstance(entry, dict) and {"source", "place", "files", "row"} <= entry.keys():
            return entry
    return {}


def _place(job: CleanJob) -> str:
    return _digest(str(job.path.resolve()))


def _fingerprint(job: CleanJob) -> str:
    """Files count by their sizes, times and some bytes, so they may be reached by another path."""
    config = job.config
    named = [path for key, path in paths_in(config) if key.split(".")[0] in COUNTING]
    parts = [job.path, *fif.parts_of(job.path)[1:], *job.sidecars(), *named]
    space = config.regions.get(config.head.source_region or "")
    facts = [
        __version__,
        job.options._replace(overwrite=False),
        config.model_dump(include=COUNTING, exclude_unset=True),
        space and space.model_dump(),
        [(_stamps(path), list(map(_sampled, _files(path)))) for path in parts],
    ]
    return _digest(json.dumps(facts, sort_keys=True, default=lambda path: path.name))


def _files(path: Path) -> list[Path]:
    return list(filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path]))


def _sampled(path: Path) -> str:
    """Runs of one length that were copied together differ in nothing but their bytes."""
    digest, size = hashlib.sha256(), path.stat().st_size
    with contextlib.suppress(OSError), path.open("rb") as file:  # cleaning will tell the cause
        for look in range(LOOKS):
            file.seek(size * look // LOOKS)
            digest.update(file.read(LOOK_BYTES))
    return digest.hexdigest()


def _stamps(path: Path) -> list[list[int]]:
    return [[each.stat().st_size, int(each.stat().st_mtime)] for each in _files(path)]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]
