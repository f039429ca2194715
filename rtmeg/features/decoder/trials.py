"""Trials, cut from a stream as their cues come."""

from collections import deque

import numpy as np

from rtmeg.arrays import Array

LATE_S = 5.0
"""A marker may come this long after its trial has ended."""
SOUND_SHARE = 0.7
"""A trial with fewer unflagged samples is left out."""
MOST_EACH = 200
"""The latest trials of each class that are kept."""


class Trials:
    """Each runs from `start_s` to `stop_s` after its cue, in samples that come at `sfreq`."""

    def __init__(self, classes: int, start_s: float, stop_s: float, sfreq: float) -> None:
        self.kept = [deque[Array](maxlen=MOST_EACH) for _ in range(classes)]
        self.total = self.skipped = 0
        self._span_s, self._least = (start_s, stop_s), SOUND_SHARE * (stop_s - start_s) * sfreq
        self._cues: deque[tuple[float, int]] = deque(maxlen=MOST_EACH)
        self._recent: deque[tuple[Array, Array]] = deque()
        self._count, self._most = 0, (stop_s - start_s + LATE_S) * sfreq

    def cue(self, label: int, timestamp: float) -> None:
        self._cues.append((timestamp, label))

    def add(self, samples: Array, timestamps: Array, now: float) -> None:
        """Unflagged samples, perhaps none, and the time that the stream has reached."""
        if len(samples):
            self._recent.append((samples.astype(np.float32), timestamps))
            self._count += len(samples)
        for cue in [each for each in self._cues if each[0] + self._span_s[1] <= now]:
            self._cues.remove(cue)
            self._cut(*cue)
        while self._count > self._most:
            self._count -= len(self._recent.popleft()[1])

    def _cut(self, timestamp: float, label: int) -> None:
        start, stop = (timestamp + seconds for seconds in self._span_s)
        parts = [each for each in self._recent if each[1][-1] >= start and each[1][0] < stop]
        samples, times = (
            map(np.concatenate, zip(*parts, strict=True)) if parts else np.zeros((2, 0))
        )
        if (inside := (times >= start) & (times < stop)).sum() < max(1, self._least):
            self.skipped += 1
        else:
            self.kept[label].append(samples[inside])
            self.total += 1
