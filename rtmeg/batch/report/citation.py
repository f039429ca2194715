"""The paragraph for a paper's methods, with its settings and references."""

from html import escape
from pathlib import Path

import mne

from rtmeg import __version__
from rtmeg.batch.clean import segments
from rtmeg.batch.clean.maxwell import Maxwell
from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.report.markup import counted, paragraph, section, table

DSSP = (
    "Sekihara K, Kawabata Y, Ushio S, Sumiya S, Kawabata S, Adachi Y, Nagarajan SS (2016). Dual "
    "signal subspace projection (DSSP): a novel algorithm for removing large interference in "
    "biomagnetic measurements. Journal of Neural Engineering 13(3), 036007."
)
SSS = (
    "Taulu S, Kajola M (2005). Presentation of electromagnetic multichannel data: the signal space "
    "separation method. Journal of Applied Physics 97(12), 124905."
)
MNE = (
    "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and EEG data analysis with MNE-Python. "
    "Frontiers in Neuroscience 7, 267."
)
TRACKED = {
    "chpi": "the head position coils' signals",
    "hlc": "the scanner's head localisation channels",
    "lsl": "a recorded stream",
    "file": "a file",
}


def methods(cleaning: Cleaning, named: bool) -> str:
    """Unless `named`, no file's name is told."""
    sentences = [_cleaning(cleaning), _space(cleaning)]
    if cleaning.bads:
        sentences.append(f"The fits left out {counted(len(cleaning.bads), 'bad channel')}.")
    if len(cleaning.trajectory.followed()):
        source = TRACKED[cleaning.config.head.tracking]
        sentences.append(f"The source space followed the head, by positions from {source}.")
    if len(cleaning.coil_hz):
        fate = "kept" if cleaning.keeps_coils else "removed with notch filters"
        sentences.append(f"The coils' signals were {fate}.")
    if cleaning.maxwell:
        sentences.append(_maxwell(cleaning.maxwell))
    if count := len(cleaning.projectors):
        stored = counted(count, "signal space projector")
        sentences.append(f"For source analysis, the lasting interference was stored as {stored}.")
    sentences.append(f"Lead fields came from MNE-Python {mne.__version__} (Gramfort et al. 2013).")
    cited = [MNE, DSSP, *[SSS] * bool(cleaning.maxwell)]
    return section(
        "Methods",
        paragraph(" ".join(sentences)),
        table(("Setting", "Value"), _settings(cleaning, named), "All settings were the defaults."),
        f'<ul class="quiet">{"".join(f"<li>{escape(each)}</li>" for each in cited)}</ul>',
    )


def _cleaning(cleaning: Cleaning) -> str:
    counts = sorted({fit.removed for fit in cleaning.fits})
    removed = f"{counts[0]} to {counts[-1]} components" if len(counts) > 1 else None
    return (
        f"The MEG channels were cleaned with rtmeg {__version__}, by a variant of dual signal "
        "subspace projection (DSSP; Sekihara et al. 2016) that spares fields which fit a source in "
        f"the brain. Interference was fitted for segments of about {segments.SEGMENT_S:g} s, each "
        f"with up to {segments.NEIGHBOURS * segments.SEGMENT_S:g} s on either side, and a Wiener "
        f"filter removed {removed or counted(counts[0], 'component')}."
    )


def _space(cleaning: Cleaning) -> str:
    head = cleaning.geometry.head
    if head.settings.forward or head.settings.source_region:
        kind = "a given region" if head.settings.source_region else "that of a forward solution"
        return f"The source space was {kind}."
    centre = ", ".join(str(round(each)) for each in 1e3 * head.origin)
    return (
        f"The source space was a sphere with a radius of {head.settings.brain_radius_mm:g} mm "
        f"about ({centre}) mm in the head frame."
    )


def _maxwell(maxwell: Maxwell) -> str:
    settings = maxwell.settings
    used = {
        "regularisation": settings.regularize,
        "fine calibration": settings.calibration,
        "cross-talk correction": settings.cross_talk,
        "movement compensation": maxwell.compensating,
        "a transform to another head position": settings.destination,
    }
    orders = f"orders of {settings.int_order} inside and {settings.ext_order} outside"
    *first, last = [orders, *(name for name, on in used.items() if on)]
    listed = f"{', '.join(first)}, and {last}" if first else last
    return (
        f"Signal space separation (SSS; Taulu and Kajola 2005) followed, with {listed}. It left a "
        f"rank of {maxwell.still.rank}."
    )


def _settings(cleaning: Cleaning, named: bool) -> list[tuple[str, object]]:
    """Those that count, and differ from the defaults."""
    counting = {"input": {"sensors", "bads", "compensation_grade"}, "head": True, "clean": True}
    given = cleaning.config.model_dump(include=counting, exclude_defaults=True)  # type: ignore[arg-type]

    def shown(value: object) -> object:
        if isinstance(value, Path):
            return value.name if named else "a file"
        if isinstance(value, tuple | list):
            return ", ".join(map(str, value))
        return str(value).lower() if isinstance(value, bool) else value

    return [(f"{name}.{key}", shown(v)) for name, keys in given.items() for key, v in keys.items()]
