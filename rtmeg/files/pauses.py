"""Where a recording without timestamps has left time out."""

from collections.abc import Iterator

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.recording import Recording

CLOCK = "SCLK01"
"""CTF's channel that counts the acquisition's seconds."""
JOINT = "EDGE boundary"
"""MNE's annotation where it has joined two recordings."""
SLACK_S = 0.01
"""In a FIF file that clock has single precision, which comes to 8 ms after a day."""
SMEAR_S, AROUND_S, STANDS_OUT = 0.002, 0.02, 3.0
"""Resampling smears a jump of the clock over this long or two samples, and makes the clock ring.
A pause is a jump that is so many times as large as any further off, within `AROUND_S`."""


def stretches(recording: Recording, size: int) -> Iterator[tuple[int, Array, Array, int | None]]:
    """The recording's `pieces`, cut at each pause.

    With each come the samples that are missing before it: None without a pause, and 0 if its
    length is not known.
    """
    sfreq, labels = recording.description.sfreq, recording.description.labels
    stamped = recording.timestamps is not None  # its timestamps tell
    clock = next((c for c, name in enumerate(labels) if name.startswith(CLOCK)), None)
    joints = {round(each.onset_s * sfreq) for each in recording.annotations if each.text == JOINT}
    last = 0.0
    for start, samples, timestamps in recording.pieces(size):
        pauses = {at - start: 0 for at in joints if max(1, start) <= at < start + len(samples)}
        if clock is not None and not stamped:
            pauses |= _jumps(recording, clock, start, samples[:, clock], last)
            last = samples[-1, clock]
        rows = sorted({0, *pauses})
        for row, end in zip(rows, [*rows[1:], len(samples)], strict=True):
            yield start + row, samples[row:end], timestamps[row:end], pauses.get(row)


def _skipped(seconds: Array, sfreq: float) -> Array:
    """The time that is missing before each sample but the first. A clock at 0 is padding."""
    skipped: Array = np.nan_to_num(np.diff(np.where(seconds > 0, seconds, np.nan)) - 1 / sfreq)
    return skipped


def _jumps(
    recording: Recording, clock: int, start: int, seconds: Array, last: float
) -> dict[int, int]:
    """The samples that are missing before rows of the piece at `start`, which follows `last`."""
    sfreq = recording.description.sfreq
    sizes = abs(_skipped(np.append(last, seconds), sfreq))
    if not (rows := np.flatnonzero(sizes > max(SLACK_S, 1.5 / sfreq)).tolist()):
        return {}
    smear = max(2, round(SMEAR_S * sfreq))
    reach = max(4 * smear, round(AROUND_S * sfreq))
    first, stop = start - reach - 1, start + len(seconds) + reach
    wider = recording.read(max(0, first), min(stop, recording.n_samples))[:, clock]
    skipped = _skipped(np.pad(wider, (max(0, -first), max(0, stop - recording.n_samples))), sfreq)
    jumps, near = {}, slice(reach - smear, reach + smear + 1)
    for row in rows:
        around = abs(skipped[row : row + 2 * reach + 1])
        if around.argmax() == reach and around[reach] > STANDS_OUT * np.delete(around, near).max():
            jumps[row] = max(0, round(skipped[row + reach] * sfreq))
    return jumps
