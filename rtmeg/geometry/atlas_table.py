"""The table that names the labels of an atlas."""

import re
from collections.abc import Callable, Container
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from rtmeg.errors import RtmegError
from rtmeg.files.tables import Table, TableRow, has_content, number, readings

NUMBER, NAME, SIDE = ("id", "index", "number", "value"), ("label", "name"), ("hemisphere", "hemi")
"""Headings of its columns."""
KEY = "head.atlas_table"


class AtlasLabel(NamedTuple):
    number: int | None
    """None if its `cell` does not tell."""
    name: str
    side: str
    cell: str
    where: str


def read_labels(path: Path) -> list[AtlasLabel]:
    """From a table with headings, or from lines of a number and a name."""
    best: list[AtlasLabel] = []
    most = False, 0
    try:
        for table in readings(path, _is_header):
            labels = _labels(table)
            count = sum(label.number is not None for label in labels)
            if count and (score := (table.header is not None, count)) > most:
                best, most = labels, score
    except RtmegError as error:
        raise RtmegError(error.message, KEY) from error
    if not best:
        raise RtmegError(f"{path} lists no label. Each line needs a number and a name.", KEY)
    return best


def _is_header(table: Table) -> bool:
    assert table.header
    cells = [cell for cell in table.header.cells if cell]
    words = len(cells) > 1 and has_content(table.header) and all(map(_is_text, cells))
    return words and bool(table.columns((*NUMBER, *NAME, *SIDE)))


def _labels(table: Table) -> list[AtlasLabel]:
    """A column without a known heading is told by its cells."""
    rows, spaced = table.rows, table.delimiter == " "
    if table.header and spaced and rows and len(table.header.cells) != len(rows[0].cells):
        return []  # a sentence
    side = next(iter(table.columns(SIDE)), None)
    ids = next(iter(table.columns(NUMBER)), _column(rows, table.columns(NAME), _is_number, ()))
    names = _column(rows, table.columns(NAME), _is_text, (ids, side))
    if ids is None or names is None:
        return []
    # 2.000 may be two thousand, unless all numbers have three decimals.
    cells = [row.cell(ids) for row in rows if _is_number(row.cell(ids))]
    padded = all(re.fullmatch(r"\d+[.,]000", cell) for cell in cells)
    return [
        AtlasLabel(
            _whole(row.cell(ids), padded),
            row.cell(names),
            _further_words(row, names) if spaced and side is None else row.cell(side),
            row.cell(ids),
            row.where,
        )
        for row in rows
        if row.cell(ids) and row.cell(names)
    ]


def _column(
    rows: list[TableRow],
    headed: list[int],
    suits: Callable[[str], bool],
    taken: Container[int | None],
) -> int | None:
    """The first in which most cells suit, and before all others one of the `headed`."""
    counts = [0] * max((len(row.cells) for row in rows), default=0)
    for row in rows:
        for column, cell in enumerate(row.cells):
            counts[column] += column not in taken and suits(cell)
    half = max(counts, default=0) / 2
    columns = (each for each in (*headed, *range(len(counts))) if each < len(counts))
    return next((column for column in columns if counts[column] > half), None)


def _further_words(row: TableRow, column: int) -> str:
    """Blanks part the words of a name as they part the cells."""
    return " ".join(takewhile(_is_text, row.cells[column + 1 :]))


def _is_number(cell: str) -> bool:
    return number(cell) is not None


def _is_text(cell: str) -> bool:
    return bool(cell) and number(cell) is None


def _whole(cell: str, padded: bool) -> int | None:
    value, doubtful = number(cell), not padded and re.fullmatch(r"\d+[.,]000", cell)
    return None if value is None or value % 1 or doubtful else int(value)
