"""The section on the MEG channels, before and after cleaning."""

import numpy as np

from rtmeg.batch.report import plots
from rtmeg.batch.report.findings import Findings
from rtmeg.batch.report.markup import counted, section
from rtmeg.batch.report.measures import filtered


def summary(found: Findings) -> str:
    if not found.cleaning:
        return "It has not been cleaned for this report."
    (before, after, unit), removals = found.levels(), found.cleaning.removals
    return (
        f"Cleaning took the level from {before:,.0f} to {after:,.0f} {unit} RMS, and removed "
        f"{counted(len(removals.bursts), 'burst')} of interference and "
        f"{counted(len(removals.transients), 'single transient')}."
    )


def overview(found: Findings) -> str:
    cleaning, measured, shown = found.cleaning, found.comparison, found.shown
    before, after, removed = measured.levels[found.kind]
    spread = shown[np.linspace(0, len(shown) - 1, min(plots.TRACES, len(shown))).astype(int)]
    views = [(before.argmax(), spread, "Where the signal is largest.")]
    if cleaning:
        worst = shown[np.argsort(-measured.removed[shown])[: plots.TRACES]]
        text = "Where most was removed, in the channels that changed most."
        drawn_below = cleaning.removals.bursts or cleaning.removals.transients
        views = [] if drawn_below else [(removed.argmax(), worst, text)]
        span = after.argmax() * measured.bin_s, measured.bin_s
        around = filtered(found.readers["After"], found.count, found.sfreq, *span)[1][:, shown]
        largest = shown[np.argsort(-abs(around).max(0))[: plots.TRACES]]
        text = "The largest activity that is left. It is the brain's, or artifact that stayed."
        views.append((after.argmax(), largest, text))
    pictures = [
        plots.levels(measured, cleaning.removals if cleaning else None),
        plots.spectra(measured, bool(cleaning)),
        *(plots.traces(found, channels, at * measured.bin_s, text) for at, channels, text in views),
    ]
    title = "Before and after" if cleaning else "The signal"
    return section(title, *(each.html() for each in pictures))
