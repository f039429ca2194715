"""Opening a recording of any format."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from rtmeg.files.recording import Recording, of_raw
from rtmeg.files.xdf_reader import XdfFile
from rtmeg.geometry import files


@contextlib.contextmanager
def open_recording(path: Path, stream: str | None = None) -> Iterator[Recording]:
    """Open an XDF file, preferring its stream named `stream`, or anything that MNE reads."""
    if path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz")):
        with contextlib.closing(XdfFile(path)) as file:
            yield file.input(stream)
        return
    yield of_raw(files.read_raw(path), path)
