"""`rtmeg clean`: one recording into a file, or many into a folder."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rtmeg.batch.clean.job import FIF, CleanJob, Options
from rtmeg.batch.cohort.dataset import DatasetJob, plan_dataset
from rtmeg.batch.cohort.ledger import Ledger, Row
from rtmeg.batch.cohort.plan import plan
from rtmeg.batch.cohort.workers import Ended, run_all, usual_count
from rtmeg.batch.projectors import REMARK
from rtmeg.batch.report.markup import counted
from rtmeg.cli.files import require_folder
from rtmeg.cli.terminal import conclude, progress_bar
from rtmeg.config.loading import load_config, parse_config, patch_config, paths_in
from rtmeg.config.model import Config
from rtmeg.errors import RtmegError, listing
from rtmeg.files.atomic import Staging, refusal
from rtmeg.files.bids import cleaned
from rtmeg.files.bids.source import is_dataset

FOR_SSS = {
    "calibration": "--calibration",
    "cross_talk": "--cross-talk",
    "destination": "--destination",
    "movement_compensation": "--movecomp",
}


def configured(path: Path | None, flags: Mapping[str, Any], positions: Path | None) -> Config:
    """The config file with those `flags` that were given, which are keys of `[clean]`."""
    config = load_config(path) if path else parse_config({})
    given = {key: value for key, value in flags.items() if value is not None}
    head = {"head": {"tracking": "file", "positions": positions}} if positions else {}
    config = patch_config(config, {"clean": given, **head}, Path.cwd())
    if not config.clean.sss and (idle := [key for key in FOR_SSS if given.get(key)]):
        raise RtmegError(f"{FOR_SSS[idle[0]]} works only with --sss. Add it.")
    if config.clean.sss and given.get("remove_coils") is False:
        raise RtmegError("SSS would distort the coils' fields. Leave out --keep-coils or --sss.")
    for key, file in paths_in(config.clean, "clean") if config.clean.sss else ():
        if not file.exists():
            raise RtmegError(f"{file} does not exist. Check the path.", key)
    return config


def run_clean(
    paths: Sequence[Path], out: Path, config: Config, options: Options, workers: int | None
) -> None:
    dataset = len(paths) == 1 and is_dataset(paths[0])
    if out.name.lower().endswith(FIF):
        if dataset or len(paths) > 1:
            raise RtmegError(f"several recordings need a folder as --out, and {out} names a file.")
        if not out.name.endswith(FIF):
            raise RtmegError(f"--out names a FIF file by a lower-case ending, such as {FIF[0]}.")
        return _clean_one(CleanJob(paths[0], out, config, options))
    if out.is_file() or (out.suffix[1:].isalpha() and not out.is_dir()):
        message = f"--out names a FIF file, such as {out.with_name('clean_raw.fif')}, or a folder."
        raise RtmegError(message)
    jobs = (
        plan_dataset(paths[0], out, config, options)
        if dataset
        else plan(paths, out, config, options)
    )
    if config.head.tracking == "file" and len(jobs) > 1:
        raise RtmegError("one file of positions fits only one recording. Clean each by itself.")
    (ledger := Ledger(out)).claim(options.overwrite)
    try:
        for folder in (out, *(job.out.parent for job in jobs)):
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise refusal(out, error) from error
    if runs := [job.run for job in jobs if isinstance(job, DatasetJob)]:
        conclude(cleaned.write_root(paths[0], out, runs), ())
    return _clean_many(jobs, ledger, workers or usual_count())


def _clean_one(job: CleanJob) -> None:
    require_folder(job.out)
    with Staging(job.options.overwrite) as staging, contextlib.ExitStack() as stack:
        bar, task = progress_bar(), None

        def progress(share: float) -> None:
            nonlocal task  # a refusal comes before any bar
            task = stack.enter_context(bar).add_task("Cleaning", total=1) if task is None else task
            bar.update(task, completed=share)

        outcome = stack.enter_context(job.done(staging, progress))
    for remark in outcome.remarks:
        print(remark)
    conclude(outcome.warnings, staging.written)


def _clean_many(jobs: Sequence[CleanJob], ledger: Ledger, workers: int) -> None:
    failures, remarks = dict[Path, Row](), set[str]()
    shares, waiting, bar = dict[Path, float](), list[CleanJob](), progress_bar()

    def tell(job: CleanJob, end: Ended) -> None:
        lines = [f"warning: {job.path}: {each}" for each in end.warnings]
        if end.error:
            failures[job.path] = ledger.row(job, "failed", [end.error])
        lines.append(f"failed: {job.path}: {end.error}" if end.error else f"Cleaned {job.path}")
        lines += [f"  {each}" for each in end.remarks if each != REMARK]
        remarks.update(end.remarks)
        bar.console.print("\n".join(lines), markup=False, highlight=False, soft_wrap=True)

    for job in jobs:
        try:
            if job.options.overwrite or not ledger.holds(job):
                waiting.append(job)
            else:
                conclude(ledger.warnings(job), ())
        except RtmegError as error:
            tell(job, Ended(str(error)))
    if earlier := len(jobs) - len(waiting) - len(failures):
        print(f"Keeping the results of {counted(earlier, 'recording')} from an earlier run.")
    ledger.write_table(failures.values())
    with bar, contextlib.closing(run_all(waiting, ledger, workers)) as reports:
        whole, ended = bar.add_task("Cleaning", total=len(waiting), visible=bool(waiting)), 0
        for job, news in reports:
            shares[job.out] = 1 if isinstance(news, Ended) else news
            if isinstance(news, Ended):
                tell(job, news)
                ledger.write_table(failures.values())
                ended += 1
            text = f"{ended} of {len(waiting)} recordings"
            bar.update(whole, completed=sum(shares.values()), description=text)
    if REMARK in remarks:
        print(REMARK)
    print(f"{len(jobs) - len(failures)} of {len(jobs)} recordings are cleaned. See {ledger.table}")
    if failures:
        names = listing([each.name for each in failures])
        raise RtmegError(f"could not clean {names}. Mend the causes above, and run it again.")
