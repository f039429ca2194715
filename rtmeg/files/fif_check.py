"""Whether a FIF file is all there. MNE reads one that was cut off as a shorter recording."""

import struct
from bisect import bisect_left
from pathlib import Path
from typing import NamedTuple

import mne
from mne.io.constants import FIFF

from rtmeg.errors import RtmegError
from rtmeg.geometry import files

TAG = struct.Struct(">iIii")
"""Kind, type, size, and where the next one lies."""


class Survey(NamedTuple):
    cut: bool
    torn: bool
    """Whether it ends within a buffer of samples."""
    later_part: bool


def usable_length(raw: mne.io.BaseRaw) -> tuple[int, list[str]]:
    """The count of samples that can be read, and warnings if the recording had more."""
    count, sfreq, cautions = int(raw.n_times), raw.info["sfreq"], []
    parts = [] if raw.preload else [p for p in files.parts(raw) if p.suffix.lower() == ".fif"]
    if parts and _survey(parts[0]).later_part:
        cautions.append(
            f"{parts[0].name} is a later part of a split recording. Name the first part to get "
            "all of it."
        )
    if parts and (last := _survey(parts[-1])).cut:
        if last.torn:  # that buffer may be a short one, or lie beyond what was cropped
            count = bisect_left(range(count), True, key=lambda at: _unreadable(raw, at))
        cautions.append(
            f"{parts[-1].name} was cut off while it was written or copied, so the recording is "
            f"incomplete. It ends after {count / sfreq:.1f} s."
        )
    return count, cautions


def _unreadable(raw: mne.io.BaseRaw, sample: int) -> bool:
    try:
        with files.reading(Path(), "a recording"):
            raw.get_data(start=sample, stop=sample + 1)
    except RtmegError:
        return True
    return False


def _survey(path: Path) -> Survey:
    """Walks from tag to tag, without reading the samples."""
    depth, at, later, end = 0, 0, False, path.stat().st_size
    with path.open("rb", buffering=0) as file:
        while len(content := file.read(TAG.size + 4)) >= TAG.size:
            kind, _, size, following = TAG.unpack_from(content)
            if size < 0 or at + TAG.size + size > end:
                return Survey(depth > 0, kind == FIFF.FIFF_DATA_BUFFER, later)
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            if kind == FIFF.FIFF_REF_ROLE:
                later |= int.from_bytes(content[TAG.size :], "big") == FIFF.FIFFV_ROLE_PREV_FILE
            if following and following <= at:  # the last, or tags that an editor has moved
                return Survey(following < 0 and depth > 0, False, later)
            file.seek(at := following or at + TAG.size + size)
    return Survey(depth > 0, False, later)
