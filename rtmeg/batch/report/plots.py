"""The report's plots over time and frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from rtmeg.arrays import Array
from rtmeg.batch.clean.episodes import Removals
from rtmeg.batch.clean.segments import SegmentFit
from rtmeg.batch.report.findings import Findings
from rtmeg.batch.report.measures import UNITS, Comparison, filtered
from rtmeg.core.annotations import Annotation
from rtmeg.files.page import Plot, finish, panels
from rtmeg.files.recording import Reader

BEFORE, AFTER, SPARED, REMOVED = "#c2571a", "#14579c", "#12672f", "#515c6b"
TITLES = {"mag": "Magnetometers or axial gradiometers", "grad": "Planar gradiometers"}
TRACES, TRACE_S = 8, 4.0


def levels(found: Comparison, removals: Removals | None) -> Plot:
    """Without `removals`, nothing was cleaned."""
    figure, axes = panels(1, len(found.levels), 2.1, sharex=True)
    for each, (kind, rms) in zip(axes, found.levels.items(), strict=True):
        (unit, factor), times = UNITS[kind], (np.arange(rms.shape[1]) + 0.5) * found.bin_s
        shown = np.where(rms > 0, rms * factor, np.nan)
        each.plot(times, shown[0], color=BEFORE, lw=1, label="before" if removals else None)
        if removals:
            each.plot(times, shown[1], color=AFTER, lw=1, label="after")
            top = each.get_xaxis_transform()
            spans = [(burst.start_s, burst.stop_s - burst.start_s) for burst in removals.bursts]
            each.broken_barh(spans, (0, 1), color=BEFORE, alpha=0.1, lw=0, transform=top)
            peaks = [transient.peak_s for transient in removals.transients]
            each.plot(peaks, [0.96] * len(peaks), "v", color=REMOVED, ms=4, transform=top)
        each.set(yscale="log", ylabel=f"RMS ({unit})", title=TITLES[kind])
        low, high = each.get_ylim()
        each.set(ylim=(low / 2, high * 2), xlim=(0, times[-1] + found.bin_s / 2))
        _label_decades(each)
    axes[-1].set_xlabel("Time (s)")
    marks = " Bursts are shaded." * bool(removals and removals.bursts)
    marks += " Triangles mark removed transients." * bool(removals and removals.transients)
    return finish(figure, f"The level of the good channels from 1 to 70 Hz.{marks}", beside=True)


def _label_decades(axes: Any) -> None:
    """Matplotlib would label the minor ticks of a short axis, where they run into each other."""
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def spectra(found: Comparison, cleaned: bool) -> Plot:
    figure, axes = panels(len(found.spectra))
    for each, (kind, density) in zip(axes, found.spectra.items(), strict=True):
        (unit, factor), freqs = UNITS[kind], found.freqs[1:-1]
        before, after = np.sqrt(density[:, 1:-1] + 1e-40) * factor
        each.loglog(freqs, before, color=BEFORE, lw=1, label="before" if cleaned else None)
        if cleaned:
            each.loglog(freqs, after, color=AFTER, lw=1, label="after")
        each.set(xlabel="Frequency (Hz)", ylabel=f"{unit}/√Hz", title=TITLES[kind])
        each.xaxis.set_major_formatter("{x:g}")
        _label_decades(each)
    return finish(figure, "The mean spectrum of the good channels, unfiltered.")


def traces(found: Findings, channels: Array, at_s: float, caption: str) -> Plot:
    figure, axes = panels(len(found.readers), height=3.6)
    draw_traces(axes, found, found.readers, channels, at_s - TRACE_S / 2, TRACE_S)
    return finish(figure, f"{caption} Filtered from 1 to 70 Hz for this picture; mind the scales.")


def draw_traces(
    axes: Sequence[Any],
    found: Findings,
    readers: Mapping[str, Reader],
    channels: Array,
    start_s: float,
    length_s: float,
) -> None:
    """The same seconds from each of the `readers`, at one scale unless they differ too much."""
    (unit, factor), lanes, spacing = UNITS[found.kind], -np.arange(len(channels)), np.inf
    names = [found.source.sensors.names[channel] for channel in channels]
    colours = (BEFORE, *[REMOVED] * (len(readers) - 2), AFTER)
    for each, (title, read), colour in zip(axes, readers.items(), colours, strict=False):
        times, samples = filtered(read, found.count, found.sfreq, start_s, length_s)
        samples = factor * samples[:, channels]
        needed = float(f"{2 * np.percentile(abs(samples), 99.7) + 1e-3:.1g}")
        spacing = spacing if needed <= spacing <= 3 * needed or title == "Removed" else needed
        each.plot(times, samples / spacing + lanes, color=colour, lw=0.5)
        each.set(title=f"{title}\n{spacing:,.0f} {unit} between traces", xlabel="Time (s)")
        each.set_ylim(-len(channels), 1)
        each.locator_params("x", nbins=4)
        each.set_yticks(lanes, names * (each is axes[0]), fontsize=8, parse_math=False)


def components(fits: Sequence[SegmentFit], sfreq: float) -> Plot:
    figure, (axes,) = panels(1, height=1.9)
    edges = np.array([0, *(fit.stop for fit in fits)]) / sfreq
    for name, colour in (("removed", BEFORE), ("spared", SPARED), ("doubtful", "black")):
        counts = [getattr(fit, name) for fit in fits]
        if name == "removed" or any(counts):
            style = ":" if name == "doubtful" else "-"
            axes.stairs(counts, edges, baseline=None, color=colour, ls=style, lw=1.5, label=name)
    most = max(1, *(max(fit.removed, fit.spared) for fit in fits))
    axes.set(
        xlabel="Time (s)", ylabel="Components", xlim=(0, edges[-1]), ylim=(-0.1 * most, 1.3 * most)
    )
    axes.locator_params("y", integer=True)
    caption = "Each fit also sees the half minute on either side of its segment."
    return finish(figure, caption, beside=True)


def flags(lanes: Mapping[str, Sequence[Annotation]], duration_s: float) -> Plot:
    figure, (axes,) = panels(1, height=0.8 + 0.28 * len(lanes))
    for row, stretches in enumerate(lanes.values()):
        bars = [(each.onset_s, max(each.duration_s, duration_s / 600)) for each in stretches]
        axes.broken_barh(bars, (-row - 0.35, 0.7), color=BEFORE)
    axes.set_yticks(-np.arange(len(lanes)), list(lanes), fontsize=8, parse_math=False)
    axes.set(xlabel="Time (s)", xlim=(0, duration_s))
    return finish(figure, "Short stretches are drawn wider than they are.")


def courses(times: Array, lines: Mapping[str, Array], label: str, caption: str) -> Plot:
    figure, (axes,) = panels(1, height=2.3)
    for (name, values), colour in zip(lines.items(), (AFTER, BEFORE, REMOVED), strict=False):
        axes.plot(times, values, ".-" if len(times) < 30 else "-", color=colour, lw=1, label=name)
    axes.set(xlabel="Time (s)", ylabel=label, xlim=(0, None), ylim=(0, None))
    return finish(figure, caption, beside=True)
