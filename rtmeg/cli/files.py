"""The commands that turn recordings into files."""

import contextlib
import logging
import re
from collections.abc import Iterable
from pathlib import Path

from rtmeg.batch.clean import Cleaning
from rtmeg.batch.process import Run
from rtmeg.batch.reading import AlignedRecording
from rtmeg.batch.survey import tracking_for
from rtmeg.cli.terminal import conclude, progress_bar
from rtmeg.config.loading import load_config, parse_config
from rtmeg.config.model import Config
from rtmeg.core.registry import CLEANING, refuse_history
from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.formats import open_recording
from rtmeg.geometry.pose import POSITIONS


def process(
    config_path: Path,
    path: Path,
    out: Path,
    overwrite: bool,
    whole: bool,
    replay: bool,
    anonymize: bool,
) -> None:
    config = load_config(config_path)
    with (
        open_recording(path, config.input.lsl) as recording,
        contextlib.closing(Run(config, recording, replay, out)) as run,
    ):
        _spare(path, fif.targets(out, run.names(), overwrite).values())
        positions = [out / POSITIONS] if config.head.tracking != "off" else []
        fif.refuse_existing(positions, overwrite)
        with progress_bar() as bar:
            task = bar.add_task("Processing", total=recording.n_samples)
            run.run(lambda done: bar.update(task, completed=done))
        contents = run.contents(whole)
        paths = fif.targets(out, contents, overwrite)
        warnings = [w for name, each in contents.items() for w in each.save(paths[name], anonymize)]
        for each in positions:
            run.write_positions(each)
    if run.replay.count:
        print(
            f"Repeated {run.replay.count} of the operator's actions; --no-replay leaves them out."
        )
    conclude([*run.warnings(), *warnings], [*paths.values(), *positions])


def clean(
    path: Path, out: Path, config_path: Path | None, anonymize: bool, overwrite: bool, report: bool
) -> None:
    config = load_config(config_path) if config_path else parse_config({})
    if not out.name.endswith((".fif", ".fif.gz")):
        raise RtmegError(f"--out names a FIF file, such as {out / 'clean_raw.fif'}.")
    _spare(path, [out])
    _check_target(out, overwrite)
    pages = [_page_beside(out)] if report else []
    # A report belongs to its file, so one that is left from a deleted file gives way.
    fif.refuse_existing((page for page in pages if not _is_report(page)), overwrite)
    with (
        open_recording(path, config.input.lsl) as recording,
        contextlib.closing(Cleaning(config, recording, out.parent)) as cleaning,
        progress_bar() as bar,
    ):
        task = bar.add_task("Cleaning", total=1)
        cleaning.run(lambda share: bar.update(task, completed=0.85 * share))
        warnings = [*cleaning.warnings(), *cleaning.content().save(out, anonymize)]
        bar.update(task, completed=0.9)
        for page in pages:
            name = None if anonymize else path.name
            _write_report(page, name, config, cleaning.input, cleaning, warnings)
        bar.update(task, completed=1)
    conclude(warnings, [out, *pages])


def report(
    path: Path,
    out: Path | None,
    config_path: Path | None,
    anonymize: bool,
    overwrite: bool,
    unblind: bool,
) -> None:
    config = load_config(config_path) if config_path else parse_config({})
    with open_recording(path, config.input.lsl) as recording, contextlib.ExitStack() as stack:
        if not config_path:
            heads = (each["config"]["head"] for each in recording.events if "config" in each)
            head = {
                k: v for k, v in next(heads, {}).items() if k in ("origin_mm", "brain_radius_mm")
            }
            config = parse_config({"head": head | {"tracking": tracking_for(recording) or "off"}})
        _spare(path, [out := out or _page_beside(path)])
        _check_target(out, overwrite)
        source, cleaning = AlignedRecording(recording, config.input, positions=False), None
        try:
            source.sensors.require_positions()
            refuse_history({"": CLEANING}, source.history)
        except RtmegError as error:
            warnings = [*source.aligner.warnings(config.head), *[str(error)] * bool(source.sensors)]
        else:
            cleaning = stack.enter_context(contextlib.closing(Cleaning(config, recording)))
            with progress_bar() as bar:
                task = bar.add_task("Reading", total=1)
                cleaning.run(lambda share: bar.update(task, completed=share))
            warnings = cleaning.warnings()
        _write_report(
            out, None if anonymize else path.name, config, source, cleaning, warnings, unblind
        )
    conclude(warnings, [out])


def _page_beside(path: Path) -> Path:
    return path.with_name(re.sub(r"(\.\w+)?(\.gz)?$", "", path.name, count=1) + ".html")


def _is_report(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b"<title>Report on " in file.read(300)
    return False


def _write_report(
    path: Path,
    name: str | None,
    config: Config,
    source: AlignedRecording,
    cleaning: Cleaning | None,
    warnings: list[str],
    unblind: bool = False,
) -> None:
    from rtmeg.batch.report.document import render  # Matplotlib is slow to import

    path.write_text(render(name, config, source, cleaning, warnings, unblind), "utf-8", "replace")


def _spare(recording: Path, targets: Iterable[Path]) -> None:
    if recording.exists() and any(each.exists() and each.samefile(recording) for each in targets):
        raise RtmegError("--out is the recording itself, which would be lost. Choose another.")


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
