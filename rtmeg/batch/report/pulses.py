"""The sections on `trigger` streams: at which phases their pulses really fell."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtmeg.batch.report.markup import counted, paragraph, section, table
from rtmeg.batch.report.plots import AFTER, BEFORE
from rtmeg.features.trigger.hindsight import circular
from rtmeg.files.page import finish
from rtmeg.files.recording import Recording

NEAR_DEG, SECTORS = 45, 24
Entry = Mapping[str, Any]


def sections(recording: Recording) -> Iterator[str]:
    """One for each stream, and for each phase and lead that it has had."""
    groups: dict[tuple[str, float, float], list[Entry]] = defaultdict(list)
    for each in recording.events:
        if each["event"] == "pulse":
            groups[each["stream"], each["aim_deg"] % 360, each["lead_s"]].append(each)
    return (_section(*key, pulses) for key, pulses in groups.items())


def _section(name: str, aim: float, lead_s: float, pulses: list[Entry]) -> str:
    ages = 1e3 * np.array([each["age_s"] for each in pulses])
    judged = [each for each in pulses if each["phase_deg"] is not None]
    text = (
        f"It aimed at {aim:g}°, where 0° is the peak, and fired {1e3 * lead_s:g} ms ahead. "
        f"Its {counted(len(pulses), 'pulse')} left {np.median(ages):.0f} ms after their samples in "
        f"the median, and {ages.max():.0f} ms at most. The stimulator's own delay comes on top."
    )
    moments = {f"{1e3 * lead_s:g} ms after the sample": "phase_deg", "When it was sent": "sent_deg"}
    figure, rows = Figure((10, 3.4), layout="constrained"), []
    views = figure.subplots(1, 2, subplot_kw={"projection": "polar"})
    for axes, (title, key) in zip(views, moments.items() if judged else (), strict=False):
        phases = np.array([each[key] for each in judged])
        near = np.mean(abs((phases - aim + 180) % 360 - 180) <= NEAR_DEG)
        rows.append((title, *(f"{each:.0f}°" for each in circular(phases)), f"{near:.0%}"))
        axes.hist(np.radians(phases), SECTORS, (0, 2 * np.pi), color=AFTER)
        axes.axvline(np.radians(aim), color=BEFORE, lw=2)
        axes.set(title=title, yticklabels=[])
    caption = (
        f"The phases at {counted(len(judged), 'pulse')} without flagged data nearby, from the "
        "samples before and after each. The line is the aim. A stimulus's artifact distorts them."
    )
    heads = "Moment", "Mean phase", "Circular deviation", f"Within {NEAR_DEG}° of the aim"
    return section(
        f"The pulses of {name}",
        paragraph(text),
        table(heads, rows, "Each was near flagged data, so its phase is unknown."),
        finish(figure, caption).html() if judged else "",
    )
