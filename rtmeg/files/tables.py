"""Tables in text files, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import RtmegError
from rtmeg.files.text_files import read_text

DELIMITERS = "\t;,| "
"""The last stands for any run of blanks."""
LONGEST_LINE = 10_000
TITLE_LINES = 50
"""A header is sought in this many lines."""
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


class TableRow(NamedTuple):
    cells: list[str]
    where: str
    """The file and the line, for messages."""

    def cell(self, column: int | None) -> str:
        """Empty where the row has none."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Table(NamedTuple):
    """One way to read a file."""

    delimiter: str
    header: TableRow | None
    rows: list[TableRow]
    """Those after the header, without empty ones, comments and repeats of the header."""

    def columns(self, names: Sequence[str]) -> list[int]:
        """Those that have one of these headings, in the order of the `names`."""
        found = [heading(cell)[0] for cell in self.header.cells] if self.header else []
        return [column for name in names for column, own in enumerate(found) if own == name]


def readings(path: Path, is_header: Callable[[Table], bool]) -> Iterator[Table]:
    """The file with each delimiter: under each row that `is_header`, and then without a header.

    Only the caller can tell which makes sense. `is_header` gets tables without their rows.
    """
    lines = unicodedata.normalize("NFC", read_text(path)).split("\n")
    if max(map(len, lines)) > LONGEST_LINE:
        raise RtmegError(f"{path} has lines too long for a table. Give each entry its own row.")
    for delimiter in DELIMITERS:
        rows = [
            TableRow(_cells(line, delimiter), f"{path}, line {n}")
            for n, line in enumerate(lines, 1)
        ]
        for start, header in enumerate(rows[:TITLE_LINES], 1):
            if is_header(Table(delimiter, header, [])):
                body = [row for row in rows[start:] if row.cells != header.cells]
                yield Table(delimiter, header, list(filter(has_content, body)))
        yield Table(delimiter, None, list(filter(has_content, rows)))


def has_content(row: TableRow) -> bool:
    """Whether it is neither empty nor a comment."""
    return not next(filter(None, row.cells), "#").startswith("#")


def heading(cell: str) -> tuple[str, str | None]:
    """A column's name and the unit that it carries, as in `x_mm` or `X (mm)`."""
    words = re.findall(r"[a-z]+", cell.lower())
    unit = words.pop() if len(words) > 1 and words[-1] in METRES else None
    return "".join(words), unit


def number(cell: str) -> float | None:
    """With a decimal point or comma; None unless it is finite."""
    try:
        value = float(cell.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]
