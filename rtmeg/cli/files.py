"""`rtmeg process`, `clean` and `validate`."""

import contextlib
import logging
import sys
from pathlib import Path

from rtmeg.batch.clean import Cleaning
from rtmeg.batch.process import Run
from rtmeg.cli.terminal import progress_bar
from rtmeg.config import load_config, parse_config
from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.formats import open_recording
from rtmeg.geometry.pose import POSITIONS


def process(config_path: Path, path: Path, out: Path, overwrite: bool) -> None:
    config = load_config(config_path)
    with open_recording(path, config.input.lsl) as recording:
        run = Run(config, recording)
        paths = fif.targets(out, run.outputs, overwrite)
        positions = [out / POSITIONS] if config.head.tracking != "off" else []
        fif.refuse_existing(positions, overwrite)
        with progress_bar() as bar:
            task = bar.add_task("Processing", total=recording.n_samples)
            run.write(paths, lambda done: bar.update(task, completed=done))
        for each in positions:
            run.write_positions(each)
    for warning in run.warnings():
        print(f"warning: {warning}", file=sys.stderr)
    for written in [*paths.values(), *positions]:
        print(f"Wrote {written}")


def clean(
    path: Path, out: Path, config_path: Path | None, anonymize: bool, overwrite: bool
) -> None:
    config = load_config(config_path) if config_path else parse_config({})
    if not out.name.endswith((".fif", ".fif.gz")):
        raise RtmegError(f"--out names a FIF file, such as {out / 'clean_raw.fif'}.")
    if out.exists() and path.exists() and out.samefile(path):
        raise RtmegError("--out is the recording itself, which would be lost. Choose another.")
    _check_target(out, overwrite)
    with (
        open_recording(path, config.input.lsl) as recording,
        contextlib.closing(Cleaning(config, recording, out.parent)) as cleaning,
        progress_bar() as bar,
    ):
        task = bar.add_task("Cleaning", total=1)
        cleaning.run(lambda share: bar.update(task, completed=0.95 * share))
        cleaning.write(out, anonymize)
        bar.update(task, completed=1)
    for warning in cleaning.warnings():
        print(f"warning: {warning}", file=sys.stderr)
    print(f"Wrote {out}")


def _check_target(out: Path, overwrite: bool) -> None:
    if out.exists() and not overwrite:
        raise RtmegError(f"{out} exists. Choose another --out, or add --overwrite.")
    if not out.parent.is_dir():
        raise RtmegError(f"the folder {out.parent} does not exist. Choose another --out.")


def validate(out: Path, quick: bool, data: Path | None, overwrite: bool) -> None:
    from rtmeg.validation import report, studies

    _check_target(out, overwrite)
    logging.getLogger("rtmeg.offline").setLevel(logging.ERROR)  # the studies seek out the limits
    with progress_bar() as bar:
        sections = [study() for study in bar.track(studies(quick, data), description="Validating")]
    out.write_text(report.render(sections, quick), "utf-8")
    print(f"Wrote {out}")
