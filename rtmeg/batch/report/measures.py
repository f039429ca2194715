"""What a report shows of the MEG channels, measured piece by piece."""

from dataclasses import dataclass

import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.core import filters
from rtmeg.files.recording import Reader
from rtmeg.geometry.sensors import Sensors
from rtmeg.threads import ahead

BAND_HZ = (1.0, 70.0)
"""The band in which MEG is read."""
BIN_S, PIECE_S = 0.25, 8.0
"""Levels are taken over the first, from pieces as long as the second."""
MOST_SPECTRA = 60
"""Pieces from all over the recording whose spectra are averaged."""
QUIET_PERCENTILE, BURST, BREATH_S = 10, 2.5, 2.0
"""A burst has this many times the amplitude that is removed in quiet stretches. Those are judged
by their crests, as an implant's field swells with each breath."""
BURST_PAUSE_S = 1.0
"""Shorter pauses, as between a stimulator's pulses, do not end a burst."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """Before and after, stacked on the first axis, over the good channels of each type."""

    levels: dict[str, Array]
    """RMS (3, bins) in `BAND_HZ` before, after and of their difference."""
    bin_s: float
    freqs: Array
    spectra: dict[str, Array]
    """Mean power densities (2, freqs)."""
    removed: Array
    """RMS of the difference in each channel."""

    def bursts(self) -> list[tuple[float, float, float]]:
        """Each one's start and end in seconds, and its peak over the cleaned signal in dB."""
        _, after, removed = next(iter(self.levels.values()))
        usual = float(np.median(after))
        crests = scipy.ndimage.maximum_filter1d(removed, max(1, round(BREATH_S / self.bin_s)))
        loud = removed > max(BURST * np.percentile(crests, QUIET_PERCENTILE), usual)
        bins = np.flatnonzero(loud)
        runs = np.split(bins, 1 + np.flatnonzero(np.diff(bins) * self.bin_s > BURST_PAUSE_S))
        return [
            (
                run[0] * self.bin_s,
                (run[-1] + 1) * self.bin_s,
                20 * np.log10(removed[run].max() / usual),
            )
            for run in runs
            if len(run) and usual
        ]


def reading_band(sfreq: float) -> Array:
    low, high = BAND_HZ
    return filters.butterworth(low, high if high < 0.45 * sfreq else None, 2, sfreq)


def compare(
    before: Reader, after: Reader, count: int, sfreq: float, sensors: Sensors, bads: frozenset[int]
) -> Comparison:
    good, types = np.array([c not in bads for c in range(len(sensors))]), np.array(sensors.types)
    kinds = {kind: good & (types == kind) for kind in sorted(set(types[good]), reverse=True)}
    size = max(1, min(count, round(BIN_S * sfreq)))
    piece, terms = size * round(PIECE_S / BIN_S), min(count, round(2 * sfreq))
    starts = range(0, count, piece)
    shares = np.column_stack([own / own.sum() for own in kinds.values()])
    running = [filters.Running(reading_band(sfreq)) for _ in range(2)]
    levels, spectra, total = [], [], np.zeros(len(sensors))

    def in_noise_units(read: Reader, start: int) -> Array:
        """So that squares stay within single precision."""
        samples = read(start, min(count, start + piece)) / sensors.noise
        samples[:, ~good] = 0
        return samples if np.isfinite(samples).all() else np.nan_to_num(samples)

    def prepared(start: int) -> tuple[Array, Array]:
        pair = [in_noise_units(read, start) for read in (before, after)]
        if start // piece % -(-len(starts) // MOST_SPECTRA) == 0 and len(pair[0]) >= terms:
            both = np.array([x.T for x in pair], np.float32)
            spectra.append(
                scipy.signal.welch(both, sfreq, nperseg=terms, noverlap=0)[1].mT @ shares
            )
        return pair[0], pair[1]

    for pair in ahead(prepared, starts):
        old, new = (run(x) for run, x in zip(running, pair, strict=True))
        removed, edges = old - new, range(0, len(old), size)
        total += np.einsum("ij,ij->j", removed, removed)
        powers = np.array([np.square(x, out=x) @ shares for x in (old, new, removed)])
        levels.append(np.add.reduceat(powers, edges, 1) / np.diff([*edges, len(old)])[:, None])
    rms, density = np.sqrt(np.hstack(levels)), np.mean(spectra, axis=0)
    units = {
        kind: (index, sensors.noise[own][0]) for index, (kind, own) in enumerate(kinds.items())
    }
    return Comparison(
        {kind: rms[..., index] * unit for kind, (index, unit) in units.items()},
        size / sfreq,
        np.fft.rfftfreq(terms, 1 / sfreq),
        {kind: density[..., index] * unit**2 for kind, (index, unit) in units.items()},
        np.sqrt(total / count) * sensors.noise,
    )
