"""The FIF chunks that `neuromag2ft` sends as a header.

The measurement's tags come in the byte order of the acquisition computer, and stop where the
samples would begin. The head shape and the first fit of the coils come as two ordinary files.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg.geometry import files
from rtmeg.geometry.pose import applied
from rtmeg.inputs.fieldtrip.protocol import FIF_HEADER, FIF_HPI_RESULT, FIF_ISOTRAK

BESIDE = {FIF_ISOTRAK: FIFF.FIFFB_ISOTRAK, FIF_HPI_RESULT: FIFF.FIFFB_HPI_RESULT}
"""The block that each of those files holds."""
WIDTHS = {0: 1, 1: 1, 10: 1, 2: 2, 7: 2, 13: 2, 14: 2, 16: 2, 5: 8, 9: 8, 11: 8, 21: 8}
"""Bytes in a number, by FIF's type. All other types are made of numbers of four bytes."""
CHANNEL_NAME_BYTES = 16
MISFIT_M = 0.01
"""Twice the distance from a coil's digitised place at which the scanner rejects its fit."""


class Tag(NamedTuple):
    kind: int
    type: int
    data: bytes
    """Big-endian."""


def _number(kind: int, value: int) -> Tag:
    return Tag(kind, FIFF.FIFFT_INT, struct.pack(">i", value))


OPENING = [
    Tag(FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, bytes(20)),
    _number(FIFF.FIFF_DIR_POINTER, -1),
]


def _swapped(type: int, data: bytes, order: str) -> bytes:
    """A tag's `data`, which is in this byte `order`, in the other."""
    if type == FIFF.FIFFT_CH_INFO_STRUCT:
        return (
            _swapped(FIFF.FIFFT_INT, data[:-CHANNEL_NAME_BYTES], order) + data[-CHANNEL_NAME_BYTES:]
        )
    if type & FIFF.FIFFT_MATRIX and type & 0xFFFF in WIDTHS:  # its shape follows its values
        end = -4 * (1 + struct.unpack(order + "I", data[-4:])[0])
        return _swapped(type & 0xFFFF, data[:end], order) + _swapped(
            FIFF.FIFFT_INT, data[end:], order
        )
    width = WIDTHS.get(type, 4)
    return data if len(data) % width else np.frombuffer(data, f"u{width}").byteswap().tobytes()


def read_tags(content: bytes) -> list[Tag]:
    order = "<" if content[:4] == struct.pack("<i", FIFF.FIFF_FILE_ID) else ">"
    tags, place = [], 0
    while place + 16 <= len(content):
        kind, type, size, _ = struct.unpack_from(order + "iIIi", content, place)
        if len(data := content[place + 16 : (place := place + 16 + size)]) < size:
            raise ValueError("it is cut short")
        tags.append(Tag(kind, type, _swapped(type, data, order) if order == "<" else data))
    return tags


def write_tags(tags: list[Tag], order: str = ">") -> bytes:
    return b"".join(
        struct.pack(order + "iIIi", kind, type, len(data), 0)
        + (_swapped(type, data, ">") if order == "<" else data)
        for kind, type, data in tags
    )


def _block(tags: list[Tag], kind: int) -> slice:
    """The first block of this kind, with its start and its end; empty if there is none."""
    start, end = (_number(each, kind) for each in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END))
    if start not in tags or end not in tags:
        return slice(0, 0)
    return slice(tags.index(start), tags.index(end) + 1)


def _file(tags: list[Tag]) -> bytes:
    last = struct.pack(">iIIi", FIFF.FIFF_NOP, FIFF.FIFFT_VOID, 0, FIFF.FIFFV_NEXT_NONE)
    return write_tags([*OPENING, *tags]) + last


def read_chunks(chunks: Mapping[int, bytes]) -> tuple[mne.Info, list[str]]:
    """The measurement info, and what a user should know of it."""
    tags, cautions = read_tags(chunks[FIF_HEADER]), []
    if not (tags := tags[_block(tags, FIFF.FIFFB_MEAS_INFO)]):
        raise ValueError("it holds no measurement info")
    for chunk, kind in BESIDE.items():
        if chunk in chunks and not tags[_block(tags, kind)]:
            try:
                beside = read_tags(chunks[chunk])
            except (ValueError, struct.error):
                beside = []
            tags[-1:-1] = beside[_block(beside, kind)]
    start, end = (_number(k, FIFF.FIFFB_MEAS) for k in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END))
    info = files.info_from_bytes(_file([start, *tags, end]))
    if not info["hpi_results"] and info["dev_head_t"] is None:
        cautions.append(
            "The buffer's header has no head position. Measure it, or set input.sensors."
        )
    elif _misfit(info) > MISFIT_M:
        cautions.append(
            "The head shape and the coils' fit in the buffer's header do not match, so one may be "
            "an earlier person's. Measure the head position again, or set input.sensors."
        )
    return info, cautions


def _misfit(info: mne.Info) -> float:
    """The median distance from a fitted coil to the nearest digitised one."""
    digitised = [p["r"] for p in info["dig"] or () if p["kind"] == FIFF.FIFFV_POINT_HPI]
    result = info["hpi_results"][-1] if info["hpi_results"] else {}
    if not (digitised and result.get("dig_points") and result.get("coord_trans")):
        return 0.0
    fitted = applied(
        result["coord_trans"]["trans"], np.array([p["r"] for p in result["dig_points"]])
    )
    return float(np.median(np.linalg.norm(fitted[:, None] - digitised, axis=2).min(1)))


def write_chunks(info: mne.Info) -> dict[int, bytes]:
    """As the bridge sends them from Linux, without anything that identifies the subject."""
    tags, chunks = read_tags(files.info_to_bytes(info)), {}
    tags = tags[_block(tags, FIFF.FIFFB_MEAS_INFO)]
    for chunk, kind in BESIDE.items():
        if block := tags[where := _block(tags, kind)]:
            del tags[where]
            chunks[chunk] = _file(block)
            tags = [tag for tag in tags if tag.kind != FIFF.FIFF_COORD_TRANS or tag not in block]
    start, data = (
        _number(FIFF.FIFF_BLOCK_START, k) for k in (FIFF.FIFFB_MEAS, FIFF.FIFFB_RAW_DATA)
    )
    return {FIF_HEADER: write_tags([*OPENING, start, *tags, data], "<"), **chunks}
