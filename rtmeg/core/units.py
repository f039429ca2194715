"""The units in which scanners send magnetic fields and voltages."""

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
FIELD_TYPES = ("mag", "grad", "meg", "ref_meg")
ELECTRODE_TYPES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs")
POWER_OF_TEN = re.compile(r"[+-]?\d{1,2}(\.0*)?")
"""How MNE-LSL states a unit."""
_FIELD = re.compile(r"(\w*?)(?:t|teslas?)(?:(?:/|per)(\w*?)(?:m|met(?:er|re)s?))?")


def to_si(unit: str, planar: bool) -> float | None:
    """The factor to T, or to T/m for a planar gradiometer; None if the unit makes no sense."""
    text = re.sub(r"[\s_]", "", unit).lower()
    if text in UNSTATED:
        return 1.0
    if POWER_OF_TEN.fullmatch(text):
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


def other_to_si(unit: str, kind: str) -> tuple[float, str]:
    """The factor and the SI unit for a channel of this type; 1 and `unit` if that is unknown."""
    if kind in FIELD_TYPES and (factor := to_si(unit, True)):
        return factor, "T/m" if kind == "grad" else "T"
    if kind in ELECTRODE_TYPES and POWER_OF_TEN.fullmatch(unit.strip()):
        return float(10.0 ** float(unit)), "V"
    return (factor, "V") if (factor := to_volts(unit)) else (1.0, unit)
