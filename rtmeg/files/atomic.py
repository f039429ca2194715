"""Writing that leaves a file either whole or as it was, on a full disk and after a kill too."""

import contextlib
import errno
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Self

from rtmeg.errors import RtmegError

PREFIX = ".rtmeg-partial-"
ABANDONED_S = 3600.0
"""A folder in which nothing was written for so long was left by a process that was killed."""
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Staging:
    """Files that are written aside, and all take their places when the `with` block ends well.

    Each is written under its own name in a hidden folder beside its target, since the parts of a
    split FIF file name each other. All that lands in that folder is moved with it.
    """

    def __init__(self, overwrite: bool = True, spared: Iterable[Path] = ()) -> None:
        """`spared` are the files that are being read, which nothing may replace."""
        self.written: list[Path] = []
        """After the block: every file, with the further parts of split ones."""
        self._overwrite, self._spared = overwrite, [each for each in spared if each.exists()]
        self._folders: dict[Path, Path] = {}
        self._named: dict[Path, Path] = {}
        self._yielding: set[Path] = set()
        self._obsolete: list[Path] = []
        self._latest: Path | None = None

    def spare(self, *paths: Path) -> None:
        """Further files that are being read."""
        self._spared += filter(Path.exists, paths)

    def claim(self, *targets: Path, replaceable: bool = False) -> None:
        """Refuse now, before any work is done, what would be refused at the end.

        What is `replaceable` gives way even without `overwrite`.
        """
        self._yielding.update(each.resolve() for each in targets if replaceable)
        for target in filter(Path.exists, targets):
            if any(map(target.samefile, self._spared)):
                message = f"{target} is the recording itself or another input, which would be lost."
                raise RtmegError(f"{message} Choose another --out.")
            if target.is_dir():
                raise RtmegError(f"{target} is a folder. Name a file.")
            if not (self._overwrite or target.resolve() in self._yielding):
                raise RtmegError(f"{target} exists. Choose another --out, or add --overwrite.")
            if not os.access(target, os.W_OK):
                raise RtmegError(f"{target} is read-only. Allow writing, or name another file.")

    def path(self, target: Path) -> Path:
        """Where to write what shall become `target`. A link stays, and its file is replaced."""
        self._latest = target
        self.claim(target)
        if target.exists() and not target.is_file():
            return target  # a pipe or a device has no earlier content, and must not be replaced
        if (real := target.resolve()) not in self._folders:
            _sweep(real.parent)
            self._folders[real] = Path(tempfile.mkdtemp(prefix=PREFIX, dir=real.parent))
            self._named[real] = target
        return self._folders[real] / real.name

    def write(self, target: Path, content: str | bytes) -> None:
        """Text is written as UTF-8, with its line ends as they are."""
        data = content.encode("utf-8", "replace") if isinstance(content, str) else content
        self.path(target).write_bytes(data)

    def remove(self, target: Path) -> None:
        """Delete a file that the new ones make obsolete, unless one of them takes its place."""
        self.claim(target)
        self._obsolete.append(target.resolve())

    def pending(self) -> dict[Path, Path]:
        """For each file that has been written so far, where it lies until the block ends."""
        return {self._named[real].with_name(each.name): each for each, real in self._aside()}

    def _aside(self) -> Iterator[tuple[Path, Path]]:
        for real, folder in self._folders.items():
            for each in sorted(folder.iterdir(), key=lambda each: (len(each.name), each.name)):
                yield each, real

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self._commit()
            elif isinstance(error, OSError) and self._latest:
                raise refusal(self._latest, error) from error
        finally:
            for folder in self._folders.values():
                shutil.rmtree(folder, ignore_errors=True)

    def _commit(self) -> None:
        moves = [(each, real.with_name(each.name)) for each, real in self._aside()]
        self.claim(*(target for _, target in moves))
        target = Path()
        try:
            for written, target in moves:
                with written.open("rb+") as file:
                    os.fsync(file.fileno())  # a network drive may tell only now that it is full
                with contextlib.suppress(OSError):
                    shutil.copymode(target, written)
            for written, target in reversed(moves):  # a file comes after the parts that it names
                written.replace(target)
            for target in set(self._obsolete) - {each for _, each in moves}:
                target.unlink(missing_ok=True)
        except OSError as error:
            raise refusal(target, error) from error
        self.written = [self._named.get(target, target) for _, target in moves]


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` when the `with` block ends well."""
    with Staging() as staging:
        yield staging.path(target)


def write_whole(target: Path, content: str | bytes) -> None:
    with Staging() as staging:
        staging.write(target, content)


def refusal(target: Path, error: OSError) -> RtmegError:
    """What users see when `target`, a file or a folder, cannot be written."""
    fix = "Make room, or choose another disk." if error.errno in NO_ROOM else "Check the path."
    kept = " The earlier file is as it was." * target.is_file()
    return RtmegError(f"cannot write {target}: {error.strerror or error}.{kept} {fix}")


def _sweep(parent: Path) -> None:
    for folder in parent.glob(f"{PREFIX}*"):
        with contextlib.suppress(OSError):
            latest = max(each.stat().st_mtime for each in (folder, *folder.rglob("*")))
            if time.time() - latest > ABANDONED_S:
                shutil.rmtree(folder)
