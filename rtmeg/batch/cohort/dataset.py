"""The runs of a BIDS dataset as jobs, whose files make a derivative dataset."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rtmeg.batch.clean.job import CleanJob, Options
from rtmeg.config.model import Config
from rtmeg.core.registry import CLEANING, MAXWELL
from rtmeg.files.atomic import Staging
from rtmeg.files.bids import cleaned
from rtmeg.files.bids.naming import beside, existing_parts
from rtmeg.files.bids.source import SourceRun, runs_of
from rtmeg.files.fif import FifContent
from rtmeg.files.recording import Recording, of_raw

log = logging.getLogger(__name__)
REMOVED = "removed"


@dataclass(frozen=True)
class DatasetJob(CleanJob):
    run: SourceRun

    @property
    def page(self) -> Path:
        return beside(self.out, "report.html")

    @property
    def positions(self) -> Path:
        return beside(self.out, "headpos.pos")

    @property
    def removed(self) -> Path:
        return self.out.with_name(re.sub("_meg.fif$", f"{REMOVED}_meg.fif", self.out.name))

    def sidecars(self) -> list[Path]:
        return self.run.sidecars()

    @contextlib.contextmanager
    def open(self) -> Iterator[Recording]:
        yield of_raw(self.run.read(), self.path)

    def claim(self, staging: Staging, path: Path, values: int) -> None:
        staging.claim(*existing_parts(path), *(beside(path, each) for each in cleaned.SIDECARS))

    def save(self, staging: Staging, path: Path, content: FifContent) -> list[str]:
        then = ", and then signal space separation" * self.config.clean.sss
        about = f"The recording after rtmeg's removal of interference with DSSP{then}."
        if path != self.out:
            about = "What rtmeg's DSSP removed from the MEG channels. The others are as recorded."
        return cleaned.write_run(staging, self.run, path, content, about, self.options.anonymize)


def plan_dataset(root: Path, out: Path, config: Config, options: Options) -> list[CleanJob]:
    cleaned.refuse_place(root, out)
    label, jobs = CLEANING + MAXWELL * config.clean.sss, list[CleanJob]()
    firsts: dict[str, SourceRun] = {}
    for run in runs_of(root):
        if (first := firsts.setdefault(run.plain_name, run)) is not run:  # they share their events
            log.warning("%s is passed over, as %s is that run.", run.path.name, first.path.name)
            continue
        site = run.corrections() if config.clean.sss else {}
        lacking = {key: path for key, path in site.items() if not getattr(config.clean, key)}
        own = config.model_copy(update={"clean": config.clean.model_copy(update=lacking)})
        jobs.append(DatasetJob(run.path, out / run.derived_name(label), own, options, run))
    return jobs
