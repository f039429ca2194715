"""`rtmeg process` and `validate`."""

import logging
import sys
from pathlib import Path

from rtmeg.batch.process import Run
from rtmeg.cli.terminal import progress_bar
from rtmeg.config import load_config
from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.formats import open_recording


def process(config_path: Path, path: Path, out: Path, overwrite: bool) -> None:
    config = load_config(config_path)
    with open_recording(path, config.input.lsl) as recording:
        run = Run(config, recording)
        paths = fif.targets(out, run.outputs, overwrite)
        with progress_bar() as bar:
            task = bar.add_task("Processing", total=recording.n_samples)
            run.write(paths, lambda done: bar.update(task, completed=done))
    for warning in run.warnings():
        print(f"warning: {warning}", file=sys.stderr)
    for written in paths.values():
        print(f"Wrote {written}")


def validate(out: Path, quick: bool, data: Path | None, overwrite: bool) -> None:
    from rtmeg.validation import report, studies

    if out.exists() and not overwrite:
        raise RtmegError(f"{out} exists. Choose another --out, or add --overwrite.")
    if not out.parent.is_dir():
        raise RtmegError(f"the folder {out.parent} does not exist. Choose another --out.")
    logging.getLogger("rtmeg.offline").setLevel(logging.ERROR)  # the studies seek out the limits
    with progress_bar() as bar:
        sections = [study() for study in bar.track(studies(quick, data), description="Validating")]
    out.write_text(report.render(sections, quick), "utf-8")
    print(f"Wrote {out}")
