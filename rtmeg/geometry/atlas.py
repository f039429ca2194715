"""The labels of a volume atlas."""

import re
from pathlib import Path

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Head
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.geometry.atlas_table import AtlasLabel, read_labels
from rtmeg.geometry.files import reading
from rtmeg.geometry.pose import applied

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


def _words(text: str) -> list[str]:
    """So that `insula-L`, `Left insula` and `insula_lh` are the same."""
    return sorted(
        SIDES.get(word, word) for word in re.findall(r"[^\W_]+", text.lower()) if word != "ctx"
    )


def _number(label: str, table: Path, field: str) -> int:
    labels, wanted = read_labels(table), _words(label)
    named = [each for each in labels if _words(_full_name(each)) == wanted]
    found: dict[int, str] = {}
    for each in named or [each for each in labels if _words(each.name) == wanted]:
        if each.number is None:
            message = f"{each.where}: '{each.cell}' is no label's number. Write it in digits alone."
            raise RtmegError(message, "head.atlas_table")
        found[each.number] = _full_name(each)
    if len(found) > 1:
        choice = listing([f"{name} ({number})" for number, name in found.items()])
        raise RtmegError(f"'{label}' could be {choice}. Name one, or give its number.", field)
    if not found:
        hint = suggest(label, {_full_name(each) for each in labels if each.number is not None})
        raise RtmegError(f"{table.name} has no label '{label}'. {hint}", field)
    return next(iter(found))


def _full_name(label: AtlasLabel) -> str:
    return "-".join(filter(None, [label.name, label.side]))
