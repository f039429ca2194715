"""`rtmeg export`: a recording as FIF files, in a folder or in a BIDS dataset."""

import contextlib
from pathlib import Path

from rtmeg.batch.export import EVENTS, INPUT, Export
from rtmeg.cli.terminal import conclude
from rtmeg.files import fif
from rtmeg.files.atomic import Staging
from rtmeg.files.bids import Dataset, Entities
from rtmeg.geometry.pose import POSITIONS


def run_export(
    path: Path, out: Path, overwrite: bool, whole: bool, anonymize: bool, bids: Entities | None
) -> None:
    dataset = Dataset(out, bids) if bids else None
    with contextlib.closing(Export(path)) as exported, Staging(overwrite, [path]) as staging:
        events, positions = out / EVENTS, out / POSITIONS
        if dataset:
            targets = [dataset.input, *dataset.streams(list(exported.streams)[1:])]
            paths = dict(zip(exported.streams, targets, strict=True))
            events, positions = dataset.derived("log", ".json"), dataset.derived("headpos", ".pos")
        else:
            paths = fif.targets(staging, out, exported.streams)
        written, warnings = [*paths.values(), events, *[positions] * exported.tracked], []
        tracks = {
            name: dataset.derived(name.replace(" ", ""), ".tsv")
            if dataset
            else out / f"{name.replace(' ', '_')}.tsv"
            for name in exported.feedback
        }
        staging.claim(*written, *tracks.values())
        for name, target in paths.items():
            content = exported.content(name, whole)
            if dataset and name == INPUT:
                warnings += dataset.write_input(content, anonymize)
            else:
                warnings += content.save(staging, target, anonymize)
        exported.write_events(staging.path(events), anonymize)
        for name, target in tracks.items():
            exported.write_feedback(name, staging.path(target))
        if exported.tracked:
            exported.write_positions(staging.path(positions))
    conclude(
        [*exported.warnings(), *warnings],
        [dataset.input, *staging.written] if dataset else staging.written,
    )
