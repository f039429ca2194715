"""The sections on the MEG channels, before and after cleaning."""

import numpy as np

from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.reading import AlignedRecording
from rtmeg.batch.report import plots
from rtmeg.batch.report.markup import counted, paragraph, section, table
from rtmeg.batch.report.measures import Comparison, compare
from rtmeg.files.recording import Reader


class Signals:
    """Without a `cleaning`, they show the recording as it is."""

    def __init__(self, source: AlignedRecording, cleaning: Cleaning | None) -> None:
        recording, self._sensors, self._cleaning = source.recording, source.sensors, cleaning
        self._count, self._sfreq = recording.n_samples, recording.description.sfreq
        self._readers: dict[str, Reader] = (
            {"Before": cleaning.read_screened, "After": cleaning.read_meg}
            if cleaning
            else {"As recorded": lambda *span: source.aligner.split(recording.read(*span))["raw"]}
        )
        bads, readers = (
            cleaning.bads if cleaning else source.sensors.bads,
            [*self._readers.values()],
        )
        self.found: Comparison = compare(
            readers[0], readers[-1], self._count, self._sfreq, source.sensors, bads
        )
        self._kind = next(iter(self.found.levels))
        types = enumerate(source.sensors.types)
        self._shown = np.array([c for c, kind in types if kind == self._kind and c not in bads])

    def summary(self) -> str:
        if not self._cleaning:
            return "It has not been cleaned for this report."
        before, after, _ = np.sqrt(np.mean(self.found.levels[self._kind] ** 2, axis=1))
        unit, factor = plots.UNITS[self._kind]
        bursts = counted(len(self.found.bursts()), "burst")
        return (
            f"Cleaning took the level from {before * factor:,.0f} to {after * factor:,.0f} {unit} "
            f"RMS, and found {bursts} of interference."
        )

    def sections(self) -> list[str]:
        cleaned = self._cleaning is not None
        title = "Before and after" if cleaned else "The signal"
        pictures = plots.levels(self.found, cleaned), plots.spectra(self.found, cleaned)
        overview = section(title, *(each.html() for each in pictures), *self._traces())
        return [overview, self._bursts(), self._components()] if cleaned else [overview]

    def _traces(self) -> list[str]:
        found, shown = self.found, self._shown
        before, after, removed = found.levels[self._kind]
        spread = shown[np.linspace(0, len(shown) - 1, min(plots.TRACES, len(shown))).astype(int)]
        worst = shown[np.argsort(found.removed[shown])[::-1][: plots.TRACES]]
        views = [(before.argmax() * found.bin_s, spread, "Where the signal is largest.")]
        if self._cleaning:
            strongest = max(found.bursts(), key=lambda burst: burst[2], default=None)
            at = strongest[0] if strongest else removed.argmax() * found.bin_s
            what = "The start of the strongest burst" if strongest else "Where most was removed"
            views = [(at, worst, f"{what}, in the channels that changed most.")]
            peak = int(after.argmax())
            around = self._readers["After"](*self._span(peak * found.bin_s))[:, shown]
            largest = shown[np.argsort(np.ptp(around, axis=0))[::-1][: plots.TRACES]]
            text = "The largest activity that is left. It is the brain's, or artifact that stayed."
            views.append((peak * found.bin_s, largest, text))
        return [
            plots.traces(
                self._readers,
                self._count,
                self._sfreq,
                at - plots.TRACE_S / 3,
                {self._sensors.names[channel]: channel for channel in channels},
                self._kind,
                caption,
            ).html()
            for at, channels, caption in views
        ]

    def _span(self, start_s: float) -> tuple[int, int]:
        start = min(self._count - 1, round(start_s * self._sfreq))
        return start, min(self._count, start + round(self.found.bin_s * self._sfreq))

    def _bursts(self) -> str:
        after = self.found.levels[self._kind][1]
        usual, rows = np.median(after), []
        for start, stop, peak in self.found.bursts():
            left = after[round(start / self.found.bin_s) : round(stop / self.found.bin_s)]
            rise = 20 * np.log10(np.median(left) / usual + 1e-9)
            rows.append(
                (f"{start:.1f}", f"{stop - start:.1f}", f"{peak:+.0f} dB", f"{rise:+.1f} dB")
            )
        heads = "Start (s)", "Length (s)", "Removed, at its peak", "Level after cleaning"
        none = "None was found. Interference that is always there shows in the other sections."
        legend = "Both levels are over the usual one of the cleaned recording."
        return section("Bursts", table(heads, rows, none), paragraph(legend, "quiet") * bool(rows))

    def _components(self) -> str:
        assert self._cleaning
        fits = self._cleaning.fits
        text = (
            "Removed are fields that the brain cannot produce, such as those of a stimulator, "
            "metal, the heart and the room. Spared are fields that stand out as much, but fit a "
            "source in the brain, such as a seizure. Those stay in the data."
        )
        fields = {
            "Removed, from 1 to 70 Hz": self.found.removed,
            "Spared, at its strongest": np.max([fit.spared_field for fit in fits], axis=0),
        }
        pictures = [plots.maps(self._cleaning.geometry.head, fields, self._shown, self._kind)]
        pictures.append(plots.components(fits, self._sfreq))
        return section(
            "What was removed and spared", paragraph(text), *(p.html() for p in pictures)
        )
