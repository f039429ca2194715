"""The labels of a volume atlas."""

import csv
import re
from pathlib import Path

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Head
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.files.text_files import read_text
from rtmeg.geometry.files import reading
from rtmeg.geometry.pose import applied

NUMBER, NAME, SIDE = ("id", "index", "number", "value"), ("label", "name"), ("hemisphere", "hemi")
"""Headings of a table's columns."""
SIDES = {"left": "l", "lh": "l", "right": "r", "rh": "r"}


def label_points(settings: Head, label: str | int, field: str) -> tuple[Array, float]:
    """The centres (n, 3) of a label's voxels in MNI space, and their edge; both in metres."""
    if not (path := settings.atlas):
        raise RtmegError("is needed for a region with atlas_label. Name the volume.", "head.atlas")
    import nibabel

    with reading(path, "a volume of labels", "head.atlas"):
        image = nibabel.squeeze_image(nibabel.load(path))  # type: ignore[no-untyped-call]
        volume = np.asarray(image.dataobj)
    if volume.ndim != 3 or (volume.dtype.kind == "f" and np.nanmax(volume % 1, initial=0) > 0):
        raise RtmegError("holds no whole numbers in three dimensions. Name labels.", "head.atlas")
    number = int(label) if str(label).isdecimal() else _number(str(label), _table(settings), field)
    if not number or not len(voxels := np.argwhere(volume == number)):
        raise RtmegError(f"{path.name} has no voxel of the label {number}. Check it.", field)
    edge = float(np.linalg.norm(image.affine[:3, :3], axis=0).max())
    return applied(image.affine, voxels) / 1e3, edge / 1e3


def _table(settings: Head) -> Path:
    assert settings.atlas
    stem = re.sub(r"\.(nii|mg[hz])(\.gz)?$", "", settings.atlas.name, flags=re.IGNORECASE)
    beside = (settings.atlas.with_name(stem + end) for end in (".csv", ".tsv", ".txt", ".nii.txt"))
    if path := settings.atlas_table or next(filter(Path.is_file, beside), None):
        return path
    message = f"is needed, as there is no {stem}.csv beside the atlas. Or give the label's number."
    raise RtmegError(message, "head.atlas_table")


def _labels(path: Path) -> list[tuple[int, str, str]]:
    """Number, name and side, from a table with headings or from lines of a number and a name."""
    try:
        lines = [line.strip() for line in read_text(path).split("\n")]
    except RtmegError as error:
        raise RtmegError(error.message, "head.atlas_table") from error
    lines = [line for line in lines if line and not line.startswith("#")] or [""]
    mark = next((mark for mark in "\t;," if mark in lines[0]), " ")
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark)]
    rows = [list(filter(None, row)) for row in rows] if mark == " " else rows
    headings = [cell.lower() for cell in rows[0]]
    number, name, side = (
        next((headings.index(word) for word in words if word in headings), usual)
        for words, usual in ((NUMBER, 0), (NAME, 1), (SIDE, None))
    )
    assert number is not None and name is not None
    if not rows[0] or number == name:
        name = 0 if number else 1
    labels = [
        (int(row[number]), row[name], row[side] if side is not None and side < len(row) else "")
        for row in rows
        if len(row) > max(number, name) and row[number].isdecimal()
    ]
    if not labels:
        message = f"{path} lists no label. Each line needs a number and a name."
        raise RtmegError(message, "head.atlas_table")
    return labels


def _words(text: str) -> list[str]:
    """So that `insula-L`, `Left insula` and `insula_lh` are the same."""
    return sorted(
        SIDES.get(word, word) for word in re.findall(r"[^\W_]+", text.lower()) if word != "ctx"
    )


def _number(label: str, table: Path, field: str) -> int:
    labels = _labels(table)
    names = {number: "-".join(filter(None, [name, side])) for number, name, side in labels}
    found = [number for number, name in names.items() if _words(name) == _words(label)]
    found = found or [number for number, name, _ in labels if _words(name) == _words(label)]
    if len(found) > 1:
        choice = listing([f"{names[number]} ({number})" for number in found])
        raise RtmegError(f"'{label}' could be {choice}. Name one, or give its number.", field)
    if not found:
        hint = suggest(label, names.values())
        raise RtmegError(f"{table.name} has no label '{label}'. {hint}", field)
    return found[0]
