"""Files of plain arrays, which hold what a stream has learnt."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError

VERSION = 1
MOST_BYTES = 100e6
"""A matrix for the most channels that rtmeg takes has a third of this."""


def packed(arrays: Mapping[str, Array], **texts: str) -> bytes:
    """An `.npz` file's content."""
    content = io.BytesIO()
    np.savez(content, version=VERSION, **arrays, **texts)  # type: ignore[arg-type]
    return content.getvalue()


def read_arrays(path: Path, field: str) -> tuple[dict[str, Array], dict[str, str]]:
    """The numbers and the texts in such a file."""
    if not path.is_file():
        raise RtmegError(f"{path} does not exist. Check the name.", field)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > MOST_BYTES:
                raise ValueError
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        newer = int(arrays.pop("version")) > VERSION
        texts = {key: str(each) for key, each in arrays.items() if each.dtype.kind == "U"}
        numbers = {key: np.asarray_chkfinite(arrays[key], float) for key in arrays.keys() - texts}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise RtmegError(
            f"{path} is no operator or model. Name one that rtmeg saved.", field
        ) from error
    if newer:
        raise RtmegError(f"{path} was saved by a newer rtmeg. Update this one.", field)
    return numbers, texts
