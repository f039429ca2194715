"""Sensors from a table of names, positions and orientations."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.core.linalg import complement
from rtmeg.errors import RtmegError
from rtmeg.files.tables import METRES, Table, TableRow, heading, number, readings

SUFFIXES = (".csv", ".tsv", ".txt")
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
    """Read a table with the columns name, x, y, z, ox, oy, oz in any order, or one of Cerca's."""
    table = next((each for each in readings(path, _is_header) if each.header), None)
    if not table or not table.header:
        raise RtmegError(f"{path} needs a header row with all of: name, x, y, z, ox, oy, oz.")
    header, listed = table.header.cells, table.rows
    columns = [min(table.columns(known)) for known in COLUMNS]
    if helmet := _is_cercas(table):
        columns[0] = table.columns(["sensor"])[0]
        listed = [row for row in listed if not _is_footer(row) and _filled(row, columns[0])]
    names: list[str] = []
    rows = []
    for cells, where in listed:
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
        fix = "Name each slot's channel in the column Sensor" if helmet else "Add one row for each"
        raise RtmegError(f"{path} has a header but no sensors. {fix}.")
    values = np.array(rows)
    scale = _scale(unit or heading(header[columns[1]])[1], values[:, :3], path)
    info = magnetometers(names, values[:, :3] * scale, values[:, 3:])
    if helmet:
        info["dev_head_t"] = None
    return info


def _is_header(table: Table) -> bool:
    return all(map(table.columns, COLUMNS))


def _is_cercas(table: Table) -> bool:
    """A `_HelmConfig.tsv` lists a helmet's slots by name, in the helmet's frame."""
    marked = table.columns(["layx"]) or any(map(_is_footer, table.rows))
    return bool(marked and table.columns(["name"]) and table.columns(["sensor"]))


def _is_footer(row: TableRow) -> bool:
    return next(filter(None, row.cells)).lower().startswith("helmet:")


def _filled(slot: TableRow, column: int) -> bool:
    """A row that is too short counts as filled, so that it is refused and not skipped."""
    return len(slot.cells) <= column or slot.cells[column].lower() not in ("none", "")


def _number(cell: str, where: str) -> float:
    if (value := number(cell)) is None:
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
