"""Texts as a cell of a TSV file can hold them, for any reader and for a spreadsheet."""

import re
from collections.abc import Mapping

from rtmeg.files.fif import FifContent, respelling_warnings
from rtmeg.files.fif_text import distinct

MISSING = "n/a"
BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
"""Tabs, all that some reader takes for the end of a line, and the other control characters."""
FORMULA = re.compile(r"[-+=@].+")
NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")
"""MNE-BIDS reads it as a point, and then misses the channel of that name."""


def cell(text: str) -> str:
    text = BREAKS.sub(" ", text).strip()
    if text.startswith('"') or text.count('"') % 2:
        text = text.replace('"', "'")
    if FORMULA.fullmatch(text) and not NUMBER.fullmatch(text):
        return f"'{text}"
    return {MISSING: "(n/a)", "": "(empty)"}.get(text, text)


def tabular(content: FifContent) -> tuple[FifContent, list[str]]:
    """With names and texts that are the same in FIF and in TSV, and warnings of the changes."""
    content, warnings = content.storable()  # first, since it turns typographic signs into plain
    names = _changes({n: cell(DECIMAL_COMMA.sub(".", n)) for n in content.info.ch_names})
    texts = _changes({each.text: cell(each.text) for each in content.annotations})
    return content.respelt(names, texts), warnings + respelling_warnings("BIDS", names, texts)


def _changes(cells: Mapping[str, str]) -> dict[str, str]:
    """Different texts stay different, and a text that needs no change gets none."""
    ordered = sorted(cells, key=lambda text: cells[text] != text)
    numbered = distinct([cells[text] for text in ordered], " #")
    return {old: cell(new) for old, new in zip(ordered, numbered, strict=True) if old != new}
