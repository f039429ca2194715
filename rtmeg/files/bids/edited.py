"""Files that a lab edits by hand, to which rtmeg adds without touching the rest."""

import codecs
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rtmeg.errors import RtmegError
from rtmeg.files.atomic import Staging
from rtmeg.files.bids.texts import MISSING

MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class EditedLines:
    """A text file that keeps its encoding and its line ends. It need not exist."""

    def __init__(self, path: Path) -> None:
        self.path, self._content = path, path.read_bytes() if path.exists() else b""
        self._mark = next(filter(self._content.startswith, MARKS), b"")
        self._encoding = MARKS.get(self._mark, "utf-8")
        try:
            text = self._content.removeprefix(self._mark).decode(self._encoding)
        except UnicodeDecodeError:
            self._encoding = "latin-1"  # which gives back every byte, whatever the code page was
            text = self._content.removeprefix(self._mark).decode(self._encoding)
        self._end = found[0] if (found := re.search(r"\r\n|\n|\r", text)) else "\n"
        self.lines: list[str] = re.split(r"\r\n|\n|\r", text)
        while self.lines and not self.lines[-1].strip():
            self.lines.pop()
        self._read = list(self.lines)

    def save(self, staging: Staging) -> list[str]:
        """Only if something has changed. Returns the warnings."""
        if self.lines != self._read:
            text = "".join(line + self._end for line in self.lines)
            staging.claim(self.path, replaceable=True)
            staging.write(self.path, self._mark + text.encode(self._encoding))
        warning = f"{self.path} is not UTF-8 text, which BIDS requires. Save it as UTF-8."
        return [warning] * (self._encoding != "utf-8")


class EditedTable(EditedLines):
    """A TSV file whose rows are known by the first of `columns`. One that exists keeps its own."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        super().__init__(path)
        self.new = not self.lines
        self.lines = self.lines or ["\t".join(columns)]
        self._columns, self._key = list(map(_bare, self.lines[0].split("\t"))), columns[0]
        if self._key not in self._columns:
            message = f"{path} has no column '{self._key}' in its first line."
            raise RtmegError(f"{message} Save it with that heading, and with tabs between cells.")

    def listed(self) -> list[str]:
        """The key of each row."""
        column = self._columns.index(self._key)
        return [_bare("".join(line.split("\t")[column : column + 1])) for line in self.lines[1:]]

    def replace(self, old: Sequence[str], new: Sequence[str], cells: Mapping[str, str]) -> None:
        """The rows `new` take over from the rows `old` all but these `cells`."""
        earlier = {key: row for key in old if (row := self._find(key))}
        for key in new:
            row = earlier.get(key) or next(iter(earlier.values()), None)
            typed = self.lines[row].split("\t") if row else []
            self._put(key, typed, cells)
        obsolete = {row for key, row in earlier.items() if key not in new}
        self.lines = [line for row, line in enumerate(self.lines) if row not in obsolete]

    def add(self, key: str, cells: Mapping[str, str]) -> None:
        """A row that is there already stays as it is."""
        if not self._find(key):
            self._put(key, [], cells)

    def _put(self, key: str, typed: list[str], cells: Mapping[str, str]) -> None:
        typed = typed + [MISSING] * (len(self._columns) - len(typed))
        for column, value in {**cells, self._key: key}.items():
            if column in self._columns:
                typed[self._columns.index(column)] = value
        row = self._find(key) or len(self.lines)
        self.lines[row : row + 1] = ["\t".join(typed)]

    def _find(self, key: str) -> int | None:
        """The number of its line."""
        keys = self.listed()
        return keys.index(key) + 1 if key in keys else None


def read_json(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    try:
        content = json.loads(path.read_bytes()) if path.exists() else {}
    except ValueError as error:
        raise RtmegError(f"{path} is not valid JSON ({error}). Mend it or delete it.") from error
    if not isinstance(content, dict):
        raise RtmegError(f"{path} holds no JSON object. Mend it or delete it.")
    return content


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=4, ensure_ascii=False) + "\n"


def _bare(cell: str) -> str:
    return cell.strip().strip('"')
