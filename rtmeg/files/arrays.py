"""Files of plain arrays, which hold what a stream has learnt."""

import io
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError

VERSION = 1
MOST_BYTES = 100e6
"""A matrix for the most channels that rtmeg takes has a third of this."""
LONGEST_HEADER = 1 << 14
LARGEST = 1e24
"""Weights that make ones of teslas reach 1e16. Far larger ones would give infinity."""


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
            members = archive.infolist()
            if sum(_size(archive, each) for each in members) > MOST_BYTES:
                raise ValueError
            arrays = {each.filename.removesuffix(".npy"): _array(archive, each) for each in members}
        newer = int(arrays.pop("version")) > VERSION
        texts = {key: str(each) for key, each in arrays.items() if each.dtype.kind == "U"}
        numbers = {key: np.asarray_chkfinite(arrays[key], float) for key in arrays.keys() - texts}
    except Exception as error:  # those of the archive, its compression and the headers' parser
        raise RtmegError(
            f"{path} is no operator or model. Name one that rtmeg saved.", field
        ) from error
    if newer:
        raise RtmegError(f"{path} was saved by a newer rtmeg. Update this one.", field)
    if any(abs(each).max(initial=0) > LARGEST for each in numbers.values()):
        raise RtmegError(f"{path} holds absurdly large values. Name one that rtmeg saved.", field)
    return numbers, texts


def _size(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """The bytes that it would take in memory, by its header alone."""
    with archive.open(member) as file:
        head = io.BytesIO(file.read(LONGEST_HEADER))
    first = npy.read_magic(head) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(head)
    if dtype.kind not in "fiubU" or (dtype.kind == "U" and shape) or min(shape, default=0) < 0:
        raise ValueError
    return LONGEST_HEADER + math.prod(shape) * max(8, dtype.itemsize)


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)
