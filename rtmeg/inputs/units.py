"""The units in which scanners send magnetic fields."""

import re

COUNTS = ("counts", "count", "raw", "adc", "bits", "digital")
UNSTATED = ("", "none", "n/a", "na", "unknown", "si", "au", "a.u.")
PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "µ", "μ", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
    **dict.fromkeys(("p", "pico"), 1e-12),
    **dict.fromkeys(("f", "femto"), 1e-15),
    **dict.fromkeys(("c", "centi"), 1e-2),
}
_FIELD = re.compile(r"(\w*?)(?:t|teslas?)(?:(?:/|per)(\w*?)(?:m|met(?:er|re)s?))?")


def to_si(unit: str, planar: bool) -> float | None:
    """The factor to T, or to T/m for a planar gradiometer; None if the unit makes no sense."""
    text = re.sub(r"[\s_]", "", unit).lower()
    if text in UNSTATED:
        return 1.0
    if re.fullmatch(r"[+-]?\d{1,2}(\.0*)?", text):
        return float(10.0 ** float(text))
    found = _FIELD.fullmatch(text)
    if not found or found[1] not in PREFIXES or (found[2] or "") not in PREFIXES:
        return None
    if found[2] is not None and not planar:
        return None
    return PREFIXES[found[1]] / PREFIXES[found[2] or ""]


def to_volts(unit: str) -> float | None:
    """The factor to V; None if this is no voltage."""
    found = re.fullmatch(r"(\w*?)(?:v|volts?)", unit.strip().lower())
    return PREFIXES.get(found[1]) if found else None


def lacks_length(unit: str) -> bool:
    """Whether this is a prefixed field unit, which leaves a gradient's length open."""
    found = _FIELD.fullmatch(re.sub(r"[\s_]", "", unit).lower())
    return bool(found and found[1] and found[2] is None)
