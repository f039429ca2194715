"""XDF files that end in the middle of a chunk, as after a crash or a broken copy."""

import contextlib
import gzip
import io
import os
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from rtmeg.files.xdf_writer import BOUNDARY_ID

MAGIC = b"XDF:"
PIECE = 1 << 16
CUT = "The file is cut short, and is read up to its last whole chunk."
DAMAGED = "The file is damaged within. Samples near that place are missing or wrong."


class _Beginning(io.RawIOBase):
    """The first `size` bytes of a file."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        content = self._file.read(max(0, min(len(buffer), self._size - self._file.tell())))
        buffer[: len(content)] = content
        return len(content)


@contextlib.contextmanager
def whole_chunks(path: Path) -> Iterator[tuple[IO[bytes], str | None]]:
    """The file up to its last whole chunk, and a warning if that is not all of it.

    pyxdf fails on some cuts, and fills a cut sample with the values of the one before it.
    """
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        cut = False
        if file.read(2) == b"\x1f\x8b":
            file = stack.enter_context(tempfile.TemporaryFile())
            cut = not _unpack(path, file)
        size = file.seek(0, os.SEEK_END)
        end = _end_of_chunks(file, size)
        caution = CUT if cut or end < size else None
        if _resumes(file, end):
            end, caution = size, DAMAGED
        file.seek(0)
        yield io.BufferedReader(_Beginning(file, end), PIECE), caution


def _unpack(path: Path, target: IO[bytes]) -> bool:
    """Tells whether the compressed file was whole."""
    with gzip.open(path) as packed:
        try:
            while piece := packed.read1(PIECE):
                target.write(piece)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            return False
    return True


def _end_of_chunks(file: IO[bytes], size: int) -> int:
    place = min(len(MAGIC), size)
    while place < size:
        file.seek(place)
        width, *rest = file.read(9)
        end = place + 1 + width + int.from_bytes(bytes(rest[:width]), "little")
        if width not in (1, 4, 8) or end > size:
            return place
        place = end
    return size


def _resumes(file: IO[bytes], place: int) -> bool:
    """Whether a boundary follows, from which pyxdf reads on after damage in mid-file."""
    file.seek(place)
    window = b""
    while piece := file.read(PIECE):
        if BOUNDARY_ID in (window := window[-len(BOUNDARY_ID) :] + piece):
            return True
    return False
