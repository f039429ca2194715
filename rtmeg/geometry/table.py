"""Sensors from a table of names, positions and orientations."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.core.linalg import complement
from rtmeg.errors import RtmegError
from rtmeg.files.text_files import read_text

SUFFIXES = (".csv", ".tsv", ".txt")
LONGEST_LINE = 10_000
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
COLUMNS = (
    ("name", "label", "channel", "channelname", "sensor"),
    *((axis, f"p{axis}", f"pos{axis}", f"position{axis}") for axis in "xyz"),
    *(tuple(p + axis for p in ("o", "n", "ori", "orientation", "normal")) for axis in "xyz"),
)


def magnetometers(
    names: Sequence[str], positions: Array, normals: Array, sfreq: float = 1000.0
) -> mne.Info:
    """Point magnetometers at `positions` (m, head frame) that measure along `normals`."""
    info = mne.create_info(list(names), sfreq, "mag", verbose="error")
    for channel, position, normal in zip(info["chs"], positions, normals, strict=True):
        ez = normal / np.linalg.norm(normal)
        ex = complement(ez[:, None])[:, 0]
        channel["loc"][:] = np.concatenate([position, ex, np.cross(ez, ex), ez])
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return info


def read_table(path: Path, unit: str | None = None) -> mne.Info:
    """Read a table with the columns name, x, y, z, ox, oy, oz, in any order."""
    lines = read_text(path).split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        raise RtmegError(
            f"{path} has lines too long for a table of sensors. Give each its own row."
        )
    start, delimiter, columns = _find_header(lines, path)
    header = _cells(lines[start], delimiter)
    names: list[str] = []
    rows = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or cells[0].startswith("#") or cells == header:
            continue
        where = f"{path}, line {number}"
        if len(cells) <= max(columns) or any(cells[len(header) :]) or not cells[columns[0]]:
            message = f"{where}: expected a name and {len(header) - 1} more cells, as in the header"
            raise RtmegError(f"{message}. Mend the row, or start it with # to skip it.")
        if cells[columns[0]].lower() in ("total", "sum", "mean", "average"):
            raise RtmegError(f"{where}: '{cells[columns[0]]}' is no sensor. Remove the row.")
        if len(names) == limits.CHANNELS:
            message = f"{path} lists more than {limits.CHANNELS} sensors, which is the limit."
            raise RtmegError(f"{message} Check that it is the right file.")
        if cells[columns[0]] in names:
            raise RtmegError(f"{where}: the name '{cells[columns[0]]}' appears twice. Remove one.")
        names.append(cells[columns[0]])
        rows.append([_number(cells[column], where) for column in columns[1:]])
        if not any(rows[-1][3:]):
            raise RtmegError(f"{where}: the orientation is zero. Give the sensitive direction.")
    if not rows:
        raise RtmegError(f"{path} has a header but no sensors. Add one row for each.")
    values = np.array(rows)
    scale = _scale(unit or _heading(header[columns[1]])[1], values[:, :3], path)
    return magnetometers(names, values[:, :3] * scale, values[:, 3:])


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _heading(cell: str) -> tuple[str, str | None]:
    """A column's name and the unit that it carries, as in `x_mm` or `X (mm)`."""
    words = re.findall(r"[a-z]+", cell.lower())
    unit = words.pop() if len(words) > 1 and words[-1] in METRES else None
    return "".join(words), unit


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[int]]:
    for start, line in enumerate(lines[:50]):
        for delimiter in "\t;,| ":
            found = [_heading(cell)[0] for cell in _cells(line, delimiter)]
            columns = [[i for i, name in enumerate(found) if name in known] for known in COLUMNS]
            if all(columns):
                return start, delimiter, [matches[0] for matches in columns]
    raise RtmegError(f"{path} needs a header row with all of: name, x, y, z, ox, oy, oz.")


def _number(cell: str, where: str) -> float:
    try:
        value = float(cell.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise RtmegError(f"{where}: '{cell}' is not a number. Write it like -12.5 or -12,5.")
    return value


def _scale(unit: str | None, positions: Array, path: Path) -> float:
    """Arrays measure 6 to 60 cm across, which only one unit can satisfy."""
    extent = float(np.ptp(positions, axis=0).max())
    if unit is None:
        unit = next((name for name, m in METRES.items() if 0.06 <= extent * m < 0.6), None)
    if unit is None:
        message = f"the positions in {path} span {extent:g}, which fits no usual unit. Set it."
        raise RtmegError(message, "input.sensors_unit")
    return METRES[unit]
