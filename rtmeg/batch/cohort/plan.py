"""Which files of a folder the recordings become."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rtmeg.batch.clean.job import FIF, CleanJob, Options, beside
from rtmeg.config.model import Config
from rtmeg.errors import RtmegError
from rtmeg.files import fif

FOLDERS = (".ds", ".mff")
"""Recordings that are folders."""
ENDING = "_clean_raw.fif"


def plan(paths: Sequence[Path], out: Path, config: Config, options: Options) -> list[CleanJob]:
    """Recordings of one name keep the folders that tell them apart."""
    for path in paths:
        if path.is_dir() and path.suffix.lower() not in FOLDERS:
            raise RtmegError(
                f"{path} is a folder, and neither a recording nor a BIDS dataset that is given "
                f"alone. Name its recordings, as in {path / '*.fif'}."
            )
    paths = _recordings(paths, out)
    names = Counter(_stem(path).casefold() for path in paths)
    shared = Path(os.path.commonpath([_place(path).parent for path in paths]))
    nested = max(names.values()) > 1
    folders = [out / _place(p).parent.relative_to(shared) if nested else out for p in paths]
    targets = [folder / (_stem(p) + ENDING) for folder, p in zip(folders, paths, strict=True)]
    jobs = [CleanJob(p, target, config, options) for p, target in zip(paths, targets, strict=True)]
    refuse_shared_targets(jobs)
    return jobs


def refuse_shared_targets(jobs: Sequence[CleanJob]) -> None:
    first: dict[str, CleanJob] = {}
    for job in jobs:
        if (other := first.setdefault(str(job.out).casefold(), job)) is not job:
            message = f"{other.path} and {job.path} would both become {job.out}."
            raise RtmegError(f"{message} Rename one, or clean them into two folders.")


def _recordings(paths: Sequence[Path], out: Path) -> list[Path]:
    """A pattern like *.fif also finds the further parts of split files, and earlier results."""
    once = {path.resolve(): path for path in reversed(paths)}
    numbered = [real for real in once if re.search(r"-\d+(_meg)?\.fif(\.gz)?$", real.name)]
    folders = {each.parent for each in numbered}
    firsts = (real for real in once if real.parent in folders and real.name.endswith(FIF))
    further = {part.resolve() for real in firsts for part in fif.parts_of(real)[1:]}

    def result(real: Path) -> bool:
        named = re.search(r"_clean(_removed)?_raw(-\d+)?\.fif$", real.name)
        return bool(named) and real.is_relative_to(out.resolve())

    kept = {path for real, path in once.items() if not (real in further or result(real))}
    if not kept:
        raise RtmegError(f"these are results in {out}. Name the original recordings.")
    return [path for path in dict.fromkeys(paths) if path in kept]


def _place(path: Path) -> Path:
    """Without `..`, but with its links, whose names the user chose."""
    return Path(os.path.normpath(path.absolute()))


def _stem(path: Path) -> str:
    return re.sub(r"[_-](raw|meg)$", "", beside(_place(path), "").name)
