"""The sections on a protocol's runs, and on the operator's notes."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from rtmeg.batch.replay import sample_of
from rtmeg.batch.report.markup import paragraph, section, table
from rtmeg.batch.report.plots import AFTER, BEFORE
from rtmeg.core.annotations import NOTE
from rtmeg.files.page import finish, panels
from rtmeg.files.recording import Recording
from rtmeg.study.frames import SHOWN, TEXTS

Entry = Mapping[str, Any]
PLAUSIBLE_S = 5.0
"""Beyond this, the sender's timestamps are not the times of its samples."""
UNSTATED = ("method", "from", "baseline", "model", "calibration", "cross_talk", "destination")
"""Keys that the table has elsewhere, or that hold a path."""
CHANNELS = {"mag": "magnetometers or axial gradiometers", "grad": "planar gradiometers"}
CHANNELS |= {kind: f"{kind.upper()} channels" for kind in ("eeg", "eog", "emg")}
INTERRUPTIONS = {
    "pause": "The run was paused",
    "closed": "The participant's page was closed",
    "silent": "The participant's page played no tones",
}


def notes(recording: Recording) -> str:
    marked = (each for each in recording.annotations if each.text.startswith(NOTE))
    rows = [(f"{each.onset_s:.1f}", each.text.removeprefix(NOTE)) for each in marked]
    return section("The operator's notes", table(("Time (s)", "Note"), rows, "")) * bool(rows)


def runs(recording: Recording, named: bool, unblind: bool) -> Iterator[str]:
    """A section for each run that began in the recording."""
    config: Entry = {}
    found: list[tuple[Entry, list[Entry]]] = []
    for event in recording.events:
        config = event["config"] if event["event"] == "config" else config
        if event["event"] == "protocol" and event["action"] == "start":
            found.append((config, [event]))
        elif event["event"] == "protocol" and found:
            found[-1][1].append(event)
    for config, events in found:
        yield _run(recording, config, events, named, unblind)


def _run(
    recording: Recording, config: Entry, events: list[Entry], named: bool, unblind: bool
) -> str:
    start, ended = events[0], (each for each in events if each["action"] == "block")
    blocks = list({each["block"]: each for each in ended}.values())  # a trial may be repeated
    unit = f" ({start['unit']})" if start.get("unit") else ""
    cause = next((each["cause"] for each in events if each["action"] == "end"), None)
    ending = {"complete": "The run is complete.", None: "The recording ends before the run."}
    who = f" of {start['participant']}" if named and start["participant"] else ""
    arm = "Everyone gets real feedback."
    if config["protocol"]["sham"]:
        arm = "This page does not tell whether the feedback was sham; --unblind does."
        arm = f"The feedback was {'sham' if start['sham'] else 'real'}." if unblind else arm
    text = ending.get(cause, f"The run ended early: {cause}.")
    rows = [
        (
            each["block"],
            each["kind"],
            f"{each['seconds']:.1f}",
            f"{each['flagged_s']:.1f}",
            "" if each["mean"] is None else f"{each['mean']:.3g}",
            *((_share(each), each["rewards"]) if each["kind"] == "feedback" else ("", "")),
        )
        for each in blocks
    ]
    heads = "Block", "Kind", "Seconds", "Flagged (s)", f"Mean{unit}", "Past threshold", "Rewards"
    counted = "Neither the mean nor the share past the threshold counts flagged or paused time."
    happened = table(
        ("Time (s)", "Interruption"), _interruptions(recording, events), "The run had no pause."
    )
    rest = (
        "These are the items of the checklist that rtmeg knows. All others, such as the "
        "registration, the sample size, the blinding, the participants' strategies and the "
        "statistics, are for the authors to state."
    )
    return section(
        f"The run{who}",
        paragraph(f"{text} {arm} All figures are from the participant's own data."),
        _curve(blocks, unit),
        table(heads, rows, "No block has ended.", len(rows)),
        paragraph(counted, "quiet"),
        happened,
        "<h3>What a paper should state (CRED-nf)</h3>",
        table(("Item", "In this run"), list(_facts(recording, config, events)), ""),
        paragraph(rest, "quiet"),
    )


def _share(block: Entry) -> str:
    sound_s = block["seconds"] - block["flagged_s"]
    return f"{block['success_s'] / sound_s:.0%}" if sound_s > 1e-6 else ""


def _interruptions(recording: Recording, events: list[Entry]) -> list[tuple[str, str]]:
    """Pauses, and the times for which the participant's page was closed or silent."""
    sfreq, rows = recording.description.sfreq, []
    for kinds in ("pause", "resume", "end"), ("page", "end"):
        own = [each for each in events if each["action"] in kinds]
        samples = [*(sample_of(each, recording) for each in own), recording.n_samples]
        for each, (start, stop) in zip(own, pairwise(samples), strict=True):
            if text := INTERRUPTIONS.get(each.get("state", each["action"])):
                rows.append((start / sfreq, f"{text} for {(stop - start) / sfreq:.1f} s"))
    return [(f"{at:.1f}", text) for at, text in sorted(rows)]


def _curve(blocks: list[Entry], unit: str) -> str:
    figure, (values, rewards) = panels(2, height=2.6)
    for kind, colour, style in (("feedback", AFTER, "o-"), ("rest", "#8892a0", "s")):
        if own := [each for each in blocks if each["kind"] == kind and each["mean"] is not None]:
            numbers = [each["block"] for each in own]
            values.plot(numbers, [each["mean"] for each in own], style, color=colour, label=kind)
    if not (fed := [each for each in blocks if each["kind"] == "feedback" and each["seconds"]]):
        return ""
    rates = [60 * each["rewards"] / each["seconds"] for each in fed]
    rewards.bar([each["block"] for each in fed], rates, color=BEFORE)
    values.set(xlabel="Block", ylabel=f"Mean value{unit}", title="Learning curve")
    rewards.set(xlabel="Block", ylabel="Rewards a minute", title="Rewards")
    for axes in (values, rewards):
        axes.locator_params("x", integer=True, min_n_ticks=1)
    return finish(figure, "Flagged time does not enter the mean.").html()


def _facts(recording: Recording, config: Entry, events: list[Entry]) -> Iterator[tuple[str, str]]:
    protocol, name, chain = config["protocol"], config["protocol"]["feedback"], list[Entry]()
    while name in config["streams"]:
        chain.insert(0, config["streams"][name])
        name = chain[0]["from"]
    yield "Hardware", _hardware(recording)
    version = next((each["rtmeg"] for each in recording.events if "rtmeg" in each), "")
    yield "Software", f"rtmeg {version}".strip()
    periods = (each for entry in protocol["blocks"] for each in entry.get("blocks", [entry]))
    texts = dict.fromkeys((each["kind"], each["text"] or TEXTS[each["kind"]]) for each in periods)
    yield "Instructions on the screen", " ".join(f"In {k}: “{text}”" for k, text in texts if text)
    for number, stream in enumerate(chain[:-1], 1):
        yield f"Online processing, step {number}", f"{stream['method']}: {_stated(stream)}"
    used = [n for each in chain for key in ("regions", "null") for n in each.get(key) or ()]
    for region in dict.fromkeys(used):
        yield f"Region {region}", _stated({**config["regions"][region], "label": None})
    yield "Reinforcement", _stated(chain[-1])
    yield "Modality", f"A {protocol['display']}{', and a tone for each reward' * protocol['sound']}"
    yield "Artifacts", "The feedback holds, and earns nothing, while blocks are flagged"
    yield "Delay of the filters", f"{1e3 * events[0]['delay_s']:.0f} ms"
    yield "From a sample to the drawn frame", _drawn(recording, events)
    control = "Another run's feedback for half of the participants, hidden from the operator"
    yield "Control", control if protocol["sham"] else "None"


def _hardware(recording: Recording) -> str:
    described = recording.description
    kinds = Counter(described.types)
    channels = [f"{kinds[key]} {name}" for key, name in CHANNELS.items() if kinds[key]]
    listed = ", ".join(channels) or f"{len(described.types)} channels"
    return f"{listed}, sampled at {described.sfreq:g} Hz"


def _stated(settings: Entry) -> str:
    given = {k: v for k, v in settings.items() if k not in UNSTATED and v not in (None, [])}
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in given.items())


def _drawn(recording: Recording, events: list[Entry]) -> str:
    if not (shown := recording.irregular.get(SHOWN)):
        return "Unknown, as no participant's page was open"
    own = shown.timestamps >= events[0]["timestamp"]
    own &= shown.timestamps <= (
        events[-1]["timestamp"] if events[-1]["action"] == "end" else np.inf
    )
    delays = (shown.timestamps - shown.samples[:, -1])[own]
    if not len(delays) or not 0 < np.median(delays) < PLAUSIBLE_S:
        return "Unknown, as the timestamps do not tell it"
    median, high = 1e3 * np.percentile(delays, [50, 99])
    return f"Median {median:.0f} ms, 99th percentile {high:.0f} ms, without the screen's own delay"
