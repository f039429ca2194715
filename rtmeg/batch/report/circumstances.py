"""The sections on all but the signal: flags, channels, the head, gaps and the live service."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.replay import REPEATED, sample_of
from rtmeg.batch.report import plots
from rtmeg.batch.report.markup import paragraph, section, table
from rtmeg.config.loading import difference
from rtmeg.core import block
from rtmeg.core.annotations import REJECTED, Annotation, FlagAnnotator
from rtmeg.files.recording import Recording
from rtmeg.geometry.pose import pose_of, shift
from rtmeg.inputs.gaps import GapFinder

MEANINGS = {
    block.GAP: "Samples are missing just before",
    block.INVALID: "No usable samples",
    block.REPAIRED: "A channel was predicted from the others",
    block.HEAD_MOVED: "The head moved fast, or its position is unknown",
    block.ONSET: "New interference may have got through",
    block.WARMING_UP: "Not yet fitted, or a filter was settling",
    block.NO_BASELINE: "Z-scores were 0, for want of a baseline",
    block.NO_MODEL: "The decoder had not been trained",
    block.RECONFIGURED: "The settings had changed",
    "dropped": "Recorded, but too late for the live streams",
}
MOST_POSITIONS = 3000
"""More than a plot can show."""


def flagged_time(lanes: Mapping[str, list[Annotation]], duration_s: float, none: str) -> list[str]:
    rows = []
    for name, stretches in lanes.items():
        end = total = 0.0
        for each in sorted(stretches):  # those of single channels may overlap
            stop = min(duration_s, each.onset_s + each.duration_s)
            total, end = total + max(0, stop - max(end, each.onset_s)), max(end, stop)
        meaning = MEANINGS.get(stretches[0].text, "Marked as bad in the recording")
        rows.append((name, len(stretches), f"{total:.2f}", f"{total / duration_s:.1%}", meaning))
    heads = "Flag", "Times", "Seconds", "Share", "Meaning"
    return [table(heads, rows, none), *([plots.flags(lanes, duration_s).html()] if lanes else [])]


def by_text(annotations: Iterable[Annotation]) -> dict[str, list[Annotation]]:
    """Flags and bad stretches, without the twins that only tell MNE of a flag."""
    lanes = defaultdict(list)
    for each in annotations:
        bad = each.text.lower().startswith("bad") and each.text[4:] not in REJECTED
        if bad or (each.text in MEANINGS and each.duration_s):
            lanes[each.text].append(each)
    return lanes


def head_movement(rows: Array, origin: Array, limit_mm: float) -> tuple[str, str]:
    """A sentence and the section, from the rows of a `.pos` file."""
    if not len(rows):
        text = "The head was not tracked."
        hint = f"{text} If the recording allows it, give a config with head.tracking."
        return text, section("Head movement", paragraph(hint))
    rows = rows[:: 1 + len(rows) // MOST_POSITIONS]
    first = pose_of(rows[0, 1:7])
    apart = 1e3 * np.array([shift(first, pose_of(row), origin) for row in rows[:, 1:7]])
    lines = {"from the first position": apart, "limit": np.full(len(rows), limit_mm)}
    caption = "The distance is that of the part of the brain that moved most."
    text = f"The head moved by up to {apart.max():.1f} mm."
    plot = plots.courses(rows[:, 0], lines, "Distance (mm)", caption)
    return text, section("Head movement", paragraph(text), plot.html())


def gaps(recording: Recording, tolerance_s: float) -> list[tuple[str, str]]:
    """Each one's time and length. A file without timestamps can only have annotations of them."""
    sfreq = recording.description.sfreq
    if recording.timestamps is None:
        marked = (a for a in recording.annotations if a.text == f"BAD_{block.GAP}")
        return [(f"{each.onset_s:.2f}", "unknown") for each in marked]
    found = GapFinder(sfreq, tolerance_s)(recording.timestamps)
    lengths = {at: f"{count / sfreq:.3f} s" if count else "unknown" for at, count in found.items()}
    return [(f"{at / sfreq:.2f}", length) for at, length in lengths.items()]


def live_service(recording: Recording) -> str:
    """What the service did while it recorded, which may differ from the cleaning above."""
    if not recording.events:
        return section("Latency", paragraph("Only rtmeg's own recordings hold it."))
    timeline, sfreq = recording.timeline, recording.description.sfreq
    timed = [each for each in recording.events if each["event"] == "latency"]
    latency = [paragraph("This recording holds no figures of it.")]
    if timed:
        names = {"median_ms": "median", "p99_ms": "99th percentile", "longest_ms": "longest"}
        lines = {name: np.array([each[key] for each in timed]) for key, name in names.items()}
        times = timeline.seconds(np.array([each["timestamp"] for each in timed]))
        text = (
            f"A block usually took {np.median(lines['median']):.1f} ms from its arrival to its "
            f"publication, and {lines['longest'].max():.1f} ms at most."
        )
        caption = (
            "Over the last thousand blocks. The scanner's and the filters' delays come on top."
        )
        latency = [paragraph(text), plots.courses(times, lines, "Latency (ms)", caption).html()]
    streams: dict[str, FlagAnnotator] = defaultdict(lambda: FlagAnnotator(sfreq))
    for each in recording.events:
        if each["event"] == "flags":
            at = timeline.sample(each["timestamp"])
            streams[each["stream"]].change(at, frozenset(each["flags"]))
    lanes = {
        f"{name}: {flag}": stretches
        for name, flags in streams.items()
        for flag, stretches in by_text(flags.finish(recording.n_samples)).items()
    }
    flagged = flagged_time(lanes, recording.n_samples / sfreq, "No live stream was flagged.")
    done = table(("Time (s)", "Action"), _actions(recording), "The operator changed nothing.")
    return section("Latency", *latency) + section("The live streams", *flagged, done)


def _actions(recording: Recording) -> list[tuple[str, str]]:
    rows, config = [], None
    for event in (each for each in recording.events if each["event"] in REPEATED):
        if event.get("by_protocol"):
            continue
        if event["event"] == "config":
            keys: list[str] = list(_keys(difference(config, event["config"]))) if config else []
            config, text = event["config"], keys and f"Changed {', '.join(keys)}"
        elif event["event"] == "baseline":
            verb = {"start": "Began", "stop": "Ended", "load": "Loaded"}.get(
                event["action"], "Gave up"
            )
            text = f"{verb} the baseline of {event['stream']}"
        elif event["event"] == "freeze":
            text = f"{'Froze' if event['frozen'] else 'Unfroze'} {event['stream']}"
        else:
            text = f"{'Cleared the memory of' if event['forget'] else 'Refitted'} {event['stream']}"
        if text:
            rows.append((f"{sample_of(event, recording) / recording.description.sfreq:.1f}", text))
    return rows


def _keys(patch: Mapping[str, object], depth: int = 3) -> Iterable[str]:
    for key, value in patch.items():
        deeper = isinstance(value, Mapping) and depth > 1 and "method" not in value
        inner = _keys(value, depth - 1) if deeper and isinstance(value, Mapping) else [""]
        yield from (f"{key}.{each}".rstrip(".") for each in inner)
