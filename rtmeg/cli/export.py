"""`rtmeg export`: a recording as FIF files, in a folder or in a BIDS dataset."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtmeg.batch.export import EVENTS, INPUT, Export
from rtmeg.batch.projectors import REMARK
from rtmeg.cli.terminal import conclude
from rtmeg.files import fif
from rtmeg.files.atomic import Staging
from rtmeg.files.bids import Dataset, Entities
from rtmeg.files.events import Choice
from rtmeg.geometry.pose import POSITIONS

Writers = dict[Path, Callable[[Path], None]]


def run_export(
    path: Path,
    out: Path,
    overwrite: bool,
    whole: bool,
    anonymize: bool,
    bids: Entities | None,
    choice: Choice | None = None,
) -> None:
    with contextlib.ExitStack() as stack:
        dataset = Dataset(out, bids, overwrite, anonymize, choice) if bids else None
        if dataset:
            stack.callback(dataset.close)
        exported = stack.enter_context(contextlib.closing(Export(path)))
        with Staging(overwrite, [path]) as staging:
            if dataset:
                warnings = _to_dataset(exported, staging, dataset, whole, anonymize)
            else:
                warnings = _to_folder(exported, staging, out, whole, anonymize)
    if exported.projected:
        print(REMARK)
    conclude([*exported.warnings(), *warnings], staging.written)


def _to_folder(
    exported: Export, staging: Staging, out: Path, whole: bool, anonymize: bool
) -> list[str]:
    frames = [out / f"{name.replace(' ', '_')}.tsv" for name in exported.feedback]
    records = _records(exported, anonymize, out / EVENTS, frames, out / POSITIONS)
    staging.claim(*records)
    paths, warnings = fif.targets(staging, out, exported.streams), []
    for name, stream in exported.streams.items():
        values = stream.n_samples * len(stream.description.labels)
        staging.claim(*fif.parts_for(paths[name], values))
    for name, target in paths.items():
        warnings += exported.content(name, whole).save(staging, target, anonymize)
    for target, write in records.items():
        write(staging.path(target))
    return warnings


def _to_dataset(
    exported: Export, staging: Staging, dataset: Dataset, whole: bool, anonymize: bool
) -> list[str]:
    file, names = dataset.derived.file, [name for name in exported.streams if name != INPUT]
    frames = [file(f"{name.replace(' ', '')}.tsv") for name in exported.feedback]
    records = _records(exported, anonymize, file("log.json"), frames, file("headpos.pos"))
    source, paths = exported.content(INPUT, whole), dataset.derived.streams(names)
    dataset.claim(staging, source.info, paths)
    staging.claim(*records)
    warnings = dataset.write_input(staging, source, exported.tracked)
    for name, target in zip(names, paths, strict=True):
        warnings += dataset.write_stream(staging, target, name, exported.content(name, whole))
    for target, write in records.items():
        write(staging.path(target))
    return warnings + dataset.write_shared(staging)


def _records(
    exported: Export, anonymize: bool, events: Path, frames: list[Path], positions: Path
) -> Writers:
    """The files other than FIF, each with what writes it."""
    writers: Writers = {events: partial(exported.write_events, anonymize=anonymize)}
    for name, target in zip(exported.feedback, frames, strict=True):
        writers[target] = partial(exported.write_feedback, name)
    return writers | ({positions: exported.write_positions} if exported.tracked else {})
