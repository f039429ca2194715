"""The sections on what cleaning took away, and on what that costs the brain's signal."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.clean.episodes import HIGHPASS_HZ, Removal
from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.report import head_plots, plots
from rtmeg.batch.report.findings import Findings
from rtmeg.batch.report.markup import MOST_ROWS, paragraph, section, table
from rtmeg.batch.report.measures import filtered
from rtmeg.batch.report.sources import BrainSources
from rtmeg.core.annotations import BURST, TRANSIENT
from rtmeg.files.page import finish, panels

DRAWN_BURSTS, DRAWN_TRANSIENTS = 3, 5
"""A stimulator's bursts are all alike, but each transient might have been a spike."""
TRANSIENT_S, PEAK_S = 2.0, 0.03
"""The time drawn about a transient, and that to either side in which its field is sought."""
BRAINLIKE = 0.9
"""A dipole that explains so much would be accepted as a spike's."""


class RemovalAudit:
    def __init__(self, findings: Findings, cleaning: Cleaning) -> None:
        self._findings, self._cleaning, self._sources = findings, cleaning, BrainSources(cleaning)
        self._field = cache(self._peak_field)  # the table and the picture both need it

    def sections(self) -> list[str]:
        return [self._bursts(), self._transients(), self._components(), self._survival()]

    def _bursts(self) -> str:
        found, bursts = self._findings.comparison, self._cleaning.removals.bursts
        after, rows = found.levels[self._findings.kind][1], []
        for each in bursts:
            left = after[int(each.start_s / found.bin_s) : int(each.stop_s / found.bin_s) + 1]
            times = f"{each.start_s:.1f}", f"{each.stop_s - each.start_s:.1f}"
            rows.append((*times, _times(each.size), _times(np.median(left) / np.median(after))))
        heads = "Start (s)", "Length (s)", "Removed", "Left"
        none = "None was found. Interference that is always there shows in the other sections."
        text = (
            "In these stretches, much more was removed than usual. Sizes are multiples "
            f"of the cleaned signal's usual one, above 3 Hz. "
            f"The cleaned file annotates each as {BURST}."
        )
        drawn = [
            self._picture(
                each,
                max(each.start_s - 1, each.peak_s + 0.5 - plots.TRACE_S),
                plots.TRACE_S,
                f"The burst from {each.start_s:.1f} s.",
            )
            for each in _largest(bursts, DRAWN_BURSTS)
        ]
        return section("Bursts", paragraph(text) * bool(rows), table(heads, rows, none), *drawn)

    def _transients(self) -> str:
        transients, rows, doubts = self._cleaning.removals.transients, [], []
        for each in sorted(listed := _largest(transients, MOST_ROWS)):
            goodness = self._sources.goodness(self._field(each))
            length = f"{1e3 * (each.stop_s - each.start_s):.0f}"
            rows.append((f"{each.peak_s:.2f}", length, _times(each.size), f"{goodness:.0%}"))
            doubts += [f"{each.peak_s:.2f} s"] * (goodness >= BRAINLIKE)
        heads = "Peak (s)", "Length (ms)", "Removed", "A dipole in the brain explains"
        text = (
            f"These are single events that were removed. The cleaned file annotates each as "
            f"{TRANSIENT}. A spike's field is that of a dipole in the brain, and the field of "
            "metal or of the room is not. Distrust a sharp wave that is left at one of these times."
        )
        warning = f"What was removed at {', '.join(doubts)} may have come from the brain."
        more = f"These are the largest of {len(transients)}."
        drawn = [
            self._picture(
                each, each.peak_s - TRANSIENT_S / 2, TRANSIENT_S, f"At {each.peak_s:.2f} s."
            )
            for each in listed[:DRAWN_TRANSIENTS]
        ]
        return section(
            "Removed transients",
            paragraph(text) * bool(rows),
            paragraph(f"{warning} Read the original there.", "warning") * bool(doubts),
            table(heads, rows, "No single event stands out in what was removed."),
            paragraph(more, "quiet") * (len(transients) > len(rows)),
            *drawn,
        )

    def _removed(self, start: int, stop: int) -> Array:
        cleaning = self._cleaning
        return np.asarray(cleaning.read_screened(start, stop) - cleaning.read_kept(start, stop))

    def _peak_field(self, removal: Removal) -> Array:
        """What was removed at its peak, without the slow swell of an implant."""
        found, noise = self._findings, self._sources.head.sensors.noise
        span = removal.peak_s - PEAK_S, 2 * PEAK_S
        near = filtered(self._removed, found.count, found.sfreq, *span, HIGHPASS_HZ)[1]
        near[:, sorted(found.bads)] = 0
        return np.asarray(near[np.square(near / noise).sum(1).argmax()])

    def _picture(self, removal: Removal, start_s: float, length_s: float, what: str) -> str:
        found, field, head = self._findings, self._field(removal), self._sources.head
        largest = found.shown[np.argsort(-abs(field[found.shown]))[: plots.TRACES]]
        before, after = found.readers.values()
        figure, axes = panels(4, height=3.3, width_ratios=[1, 1, 1, 0.85])
        readers = {"Recorded": before, "Removed": self._removed, "Cleaned": after}
        plots.draw_traces(axes[:3], found, readers, largest, start_s, length_s)
        head_plots.draw_field(axes[3], head, field, found.shown, found.kind)
        axes[3].set_title(f"Removed field\nat {removal.peak_s:.2f} s")
        caption = (
            f"{what} A dipole in the brain explains {self._sources.goodness(field):.0%} of this "
            "field. The traces are those where it is largest, from 1 to 70 Hz; mind their scales."
        )
        return finish(figure, caption).html()

    def _components(self) -> str:
        found, fits = self._findings, self._cleaning.fits
        text = (
            "Removed are fields that the brain cannot produce, such as those of a stimulator, "
            "metal, the heart and the room. Spared are fields that stand out as much, but fit a "
            "source in the brain, such as a seizure. Those stay in the data."
        )
        fields = {
            "Removed, from 1 to 70 Hz": found.comparison.removed,
            "Spared, at its strongest": np.max([fit.spared_field for fit in fits], axis=0),
        }
        return section(
            "What was removed and spared",
            paragraph(text),
            head_plots.maps(self._sources.head, fields, found.shown, found.kind).html(),
            plots.components(fits, found.sfreq).html(),
        )

    def _survival(self) -> str:
        sources, count = self._sources, len(self._cleaning.projectors)
        shares = sources.survival()
        rows = [
            (name, f"{np.median(each):.0%}", f"{each.min():.0%}", _place(sources.points, each))
            for name, each in shares.items()
        ]
        text = (
            "A source loses the part of its field that resembles the interference. These figures "
            "hold for a source no stronger than the ongoing activity, on average over the "
            "recording and from 3 to 45 Hz."
        )
        stored = (
            f"The cleaned file has {count} projectors against the interference, which MNE applies "
            "when it draws traces or cuts epochs. A dipole fit or a beamformer applies them to the "
            "lead field too, so that there they cost only sensitivity. Switch them off, with "
            "proj=False, to read the traces at their full size."
        )
        return section(
            "How much of a source survives",
            paragraph(text),
            paragraph(stored) * bool(count),
            table(("Step", "Median place", "Worst place", "Which lies at"), rows, ""),
            head_plots.survival(sources.head, sources.points, shares).html(),
        )


def _largest(removals: Sequence[Removal], count: int) -> list[Removal]:
    return sorted(removals, key=lambda each: -each.size)[:count]


def _times(size: float) -> str:
    return f"{size:,.{int(size < 10)}f} ×"


def _place(points: Array, shares: Array) -> str:
    return "x = {:.0f}, y = {:.0f}, z = {:.0f} mm".format(*1e3 * points[shares.argmin()])
