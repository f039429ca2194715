"""Texts as FIF can hold them: ASCII for a channel's name, and Latin-1 for an annotation."""

import unicodedata
from collections.abc import Iterable, Sequence

GERMAN = {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "ß": "ss"}
PUNCTUATION = dict.fromkeys("‐‑‒–—−", "-") | dict.fromkeys("‘’", "'") | dict.fromkeys("“”„", '"')


def replacements(texts: Iterable[str], encoding: str) -> dict[str, str]:
    """For each text that FIF cannot hold, one that it can and that no other text has."""
    spelt = {text: _spelt(text, encoding) for text in texts}
    taken, changed = {text for text, new in spelt.items() if text == new}, {}
    for text, first in spelt.items():
        if text != first:
            new, number = first, 1
            while new in taken:
                new = f"{first}-{(number := number + 1)}"
            taken.add(new)
            changed[text] = new
    return changed


def distinct(labels: Sequence[str], joint: str = "-") -> list[str]:
    """With a number on each label that has come before."""
    found: dict[str, None] = {}
    for label in labels:
        name, number = label, 1
        while name in found or (number > 1 and name in labels):
            name = f"{label}{joint}{(number := number + 1)}"
        found[name] = None
    return list(found)


def _spelt(text: str, encoding: str) -> str:
    plain = "".join(_character(each, encoding) for each in unicodedata.normalize("NFC", text))
    return plain.replace("{COLON}", "(COLON)") or "(empty)"  # MNE's own stand-in for a colon


def _character(character: str, encoding: str) -> str:
    if character != "\0" and character.encode(encoding, "ignore"):
        return character
    if known := GERMAN.get(character) or PUNCTUATION.get(character):
        return known
    parts = unicodedata.normalize("NFKD", character)
    if parts[0].isascii() and parts[0].isprintable():
        return parts.encode("ascii", "ignore").decode()
    match unicodedata.name(parts[0], "").split():
        case ["GREEK", case, "LETTER", *_, name]:
            name = name.lower().replace("lamda", "lambda")
            return name if case == "SMALL" else name.capitalize()
    return f"U+{ord(character):04X}"
