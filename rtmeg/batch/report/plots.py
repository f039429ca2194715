"""The report's plots."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.batch.clean.segments import SegmentFit
from rtmeg.batch.report.measures import Comparison, reading_band
from rtmeg.core.annotations import Annotation
from rtmeg.files.page import Plot, finish, panels
from rtmeg.files.recording import Reader
from rtmeg.geometry.head import HeadModel

BEFORE, AFTER, SPARED = "#c2571a", "#14579c", "#12672f"
UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
TITLES = {"mag": "Magnetometers or axial gradiometers", "grad": "Planar gradiometers"}
TRACES, TRACE_S, MARGIN_S = 8, 4.0, 2.0
"""The margin on either side lets the filter settle."""


def levels(found: Comparison, cleaned: bool) -> Plot:
    figure, axes = panels(1, len(found.levels), 2.1, sharex=True)
    for each, (kind, rms) in zip(axes, found.levels.items(), strict=True):
        (unit, factor), times = UNITS[kind], (np.arange(rms.shape[1]) + 0.5) * found.bin_s
        shown = np.where(rms > 0, rms * factor, np.nan)
        each.plot(times, shown[0], color=BEFORE, lw=1, label="before" if cleaned else None)
        if cleaned:
            each.plot(times, shown[1], color=AFTER, lw=1, label="after")
        for start, stop, _ in found.bursts():
            each.axvspan(start, stop, color=BEFORE, alpha=0.1, lw=0)
        each.set(yscale="log", ylabel=f"RMS ({unit})", title=TITLES[kind])
        low, high = each.get_ylim()
        each.set(ylim=(low / 2, high * 2), xlim=(0, times[-1] + found.bin_s / 2))
    axes[-1].set_xlabel("Time (s)")
    return finish(figure, "The level of the good channels from 1 to 70 Hz. Bursts are shaded.")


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
    return finish(figure, "The mean spectrum of the good channels, unfiltered.")


def traces(
    readers: Mapping[str, Reader],
    count: int,
    sfreq: float,
    start_s: float,
    channels: Mapping[str, int],
    kind: str,
    caption: str,
) -> Plot:
    """The same seconds from each of the `readers`, at one scale unless they differ too much."""
    first = max(0, min(round(start_s * sfreq), count - round(TRACE_S * sfreq)))
    last, margin = min(count, first + round(TRACE_S * sfreq)), round(MARGIN_S * sfreq)
    begin, end = max(0, first - margin), min(count, last + margin)
    figure, axes = panels(len(readers), height=3.6, sharey=True)
    (unit, factor), lanes = UNITS[kind], -np.arange(len(channels))
    spacing = np.inf
    for each, (title, read), colour in zip(axes, readers.items(), (BEFORE, AFTER), strict=False):
        samples = np.nan_to_num(read(begin, end)[:, list(channels.values())].astype(float))
        samples = scipy.signal.sosfiltfilt(
            reading_band(sfreq), factor * samples, axis=0, padlen=min(margin, end - begin - 1)
        )[first - begin : last - begin]
        needed = float(f"{2 * np.percentile(abs(samples), 99.7) + 1e-3:.1g}")
        spacing = spacing if needed <= spacing <= 3 * needed else needed
        each.plot(np.arange(first, last) / sfreq, samples / spacing + lanes, color=colour, lw=0.5)
        each.set(title=f"{title}: {spacing:,.0f} {unit} between traces", xlabel="Time (s)")
        each.set_yticks(lanes, list(channels), fontsize=8, parse_math=False)
    return finish(figure, f"{caption} Filtered from 1 to 70 Hz for this picture; mind the scales.")


def maps(head: HeadModel, fields: Mapping[str, Array], shown: Array, kind: str) -> Plot:
    """The `shown` sensors from above, with the nose at the top."""
    offsets = head.sensors.positions[shown] - head.origin
    across = np.hypot(offsets[:, 0], offsets[:, 1])
    places = offsets[:, :2].T * np.arctan2(across, offsets[:, 2]) / (across + 1e-9)
    figure, axes = panels(2, height=3.8)
    for each, (title, field), colours in zip(
        axes, fields.items(), ("Oranges", "Greens"), strict=True
    ):
        values, (unit, factor) = field[shown], UNITS[kind]
        dots = each.scatter(
            *places, c=factor * values, s=70, cmap=colours, vmin=0, vmax=factor * values.max() or 1,
            edgecolors="#8892a0", linewidths=0.4,
        )  # fmt: skip
        if values.any():
            figure.colorbar(dots, label=f"RMS ({unit})", shrink=0.8)
        reach = 1.15 * abs(places).max()
        for text, x, y in (("nose", 0, reach), ("left", -reach, 0), ("right", reach, 0)):
            each.text(x, y, text, ha="center", va="center", fontsize=9)
        limits = (-1.1 * reach, 1.1 * reach)
        each.set(title=title if values.any() else f"{title}: nothing", xlim=limits, ylim=limits)
        each.set_aspect("equal")
        each.set_axis_off()
    return finish(figure, "Each dot is a sensor, seen from above.")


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
    return finish(figure, "Each fit also sees the half minute on either side of its segment.")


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
    for (name, values), colour in zip(lines.items(), (AFTER, BEFORE, "#515c6b"), strict=False):
        axes.plot(times, values, ".-" if len(times) < 30 else "-", color=colour, lw=1, label=name)
    axes.set(xlabel="Time (s)", ylabel=label, xlim=(0, None), ylim=(0, None))
    return finish(figure, caption)
