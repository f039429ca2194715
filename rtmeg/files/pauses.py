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


def stretches(recording: Recording, size: int) -> Iterator[tuple[int, Array, Array, int | None]]:
    """The recording's `pieces`, cut at each pause.

    With each come the samples that are missing before it: None without a pause, and 0 if its
    length is not known.
    """
    sfreq, labels = recording.description.sfreq, recording.description.labels
    stamped = recording.timestamps is not None  # its timestamps tell
    clock = next((c for c, name in enumerate(labels) if name.startswith(CLOCK)), None)
    joints = {round(each.onset_s * sfreq) for each in recording.annotations if each.text == JOINT}
    last = np.nan
    for start, samples, timestamps in recording.pieces(size):
        pauses = {at - start: 0 for at in joints if max(1, start) <= at < start + len(samples)}
        if clock is not None and not stamped:
            seconds = np.where(samples[:, clock] > 0, samples[:, clock], np.nan)  # 0 is padding
            skipped, last = np.diff(seconds, prepend=last) - 1 / sfreq, seconds[-1]
            for row in np.flatnonzero(abs(skipped) > max(SLACK_S, 1.5 / sfreq)).tolist():
                pauses[row] = max(0, round(skipped[row] * sfreq))
        rows = sorted({0, *pauses})
        for row, end in zip(rows, [*rows[1:], len(samples)], strict=True):
            yield start + row, samples[row:end], timestamps[row:end], pauses.get(row)
