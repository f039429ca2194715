"""The whole page."""

from html import escape

import numpy as np

from rtmeg import __version__
from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.reading import AlignedRecording
from rtmeg.batch.report import circumstances, study
from rtmeg.batch.report.markup import counted, paragraph, section, table
from rtmeg.batch.report.signals import Signals
from rtmeg.config.model import Config
from rtmeg.files.page import page
from rtmeg.geometry.head import USUAL_ORIGIN_MM
from rtmeg.geometry.tracking.position import RECORDED

LIMITS = (
    "“After” is what rtmeg clean makes of this recording, from past and future. “Before” has its "
    "faulty samples repaired already. rtmeg has no clinical validation: confirm any finding in the "
    "original recording."
)


def render(
    name: str | None,
    config: Config,
    source: AlignedRecording,
    cleaning: Cleaning | None,
    warnings: list[str],
    unblind: bool = False,
) -> str:
    """Without a `name`, the page tells neither the file nor the date."""
    recording, sfreq = source.recording, source.recording.description.sfreq
    duration, signals = (
        recording.n_samples / sfreq,
        Signals(source, cleaning) if source.sensors else None,
    )
    bads = _bad_channels(config, source, cleaning)
    moved, movement = _head(config, source, cleaning)
    gaps = circumstances.gaps(recording, config.input.gap_tolerance_s)
    lanes = circumstances.by_text(cleaning.annotations() if cleaning else recording.annotations)
    date = source.sensors.header["meas_date"] if name else None
    facts = [
        *([f"{date:%Y-%m-%d %H:%M} UTC"] if date else []),
        f"{duration:.1f} s" if duration < 120 else f"{duration / 60:.1f} minutes",
        f"{len(source.sensors)} MEG channels at {sfreq:g} Hz",
        f"rtmeg {__version__}",
    ]
    summary = (
        f"The recording has {counted(len(bads), 'bad channel')} and {counted(len(gaps), 'gap')}. "
        f"{signals.summary() if signals else 'It has no MEG channels.'} {moved}"
    )
    title = f"Report on {name or 'a recording'}"
    flagged = circumstances.flagged_time(lanes, duration, "Nothing is flagged.")
    parts = [
        f"<h1>{escape(title)}</h1>",
        paragraph(" · ".join(facts), "quiet"),
        paragraph(summary),
        *(paragraph(text if name else _unnamed(text, source), "warning") for text in warnings),
        paragraph(LIMITS, "quiet") * bool(cleaning),
        *study.runs(recording, name is not None, unblind),
        study.notes(recording),
        *(signals.sections() if signals else ()),
        section("Flagged time", *flagged),
        section("Bad channels", table(("Channel", "Reason"), bads, "There are none.")),
        movement,
        section("Gaps", table(("Time (s)", "Missing"), gaps, "None is known.")),
        circumstances.live_service(recording),
    ]
    return page(title, "".join(parts))


def _unnamed(text: str, source: AlignedRecording) -> str:
    return text.replace(source.recording.description.name, "the recording")


def _bad_channels(
    config: Config, source: AlignedRecording, cleaning: Cleaning | None
) -> list[tuple[str, str]]:
    sensors = source.sensors
    reasons = dict.fromkeys(
        sensors.indices(config.input.bads, "input.bads"), "marked in the config"
    )
    reasons |= dict.fromkeys(sensors.bads, "marked in the recording or the sensors file")
    reasons |= {c: f"found {why}" for c, why in cleaning.found.items()} if cleaning else {}
    rows = {sensors.names[channel]: reasons[channel] for channel in sorted(reasons)}
    for event in source.recording.events:
        for name, why in event.get("bads", {}).items():
            rows.setdefault(name, f"{why} while it was recorded, but used here")
    return [*rows.items(), *((name, "has no position") for name in sensors.unplaced)]


def _head(config: Config, source: AlignedRecording, cleaning: Cleaning | None) -> tuple[str, str]:
    rows = cleaning.trajectory.rows() if cleaning else np.zeros((0, 7))
    if not len(rows) and (track := source.recording.irregular.get(RECORDED)):
        rows = np.column_stack([source.recording.timeline.seconds(track.timestamps), track.samples])
    origin = cleaning.geometry.head.origin if cleaning else np.divide(USUAL_ORIGIN_MM, 1e3)
    return circumstances.head_movement(rows, origin, config.head.limit_mm)
