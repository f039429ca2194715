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
    """Each runs from `start_s` to `stop_s` after its cue, in samples that come at `sfreq`.

    With `bins`, a trial is kept as the means of so many stretches, each of which must have samples.
    """

    def __init__(
        self, classes: int, start_s: float, stop_s: float, sfreq: float, bins: int | None = None
    ) -> None:
        self.kept = [deque[Array](maxlen=MOST_EACH) for _ in range(classes)]
        self.total = self.skipped = 0
        self._span_s, self._least = (start_s, stop_s), SOUND_SHARE * (stop_s - start_s) * sfreq
        self._cues: deque[tuple[float, int | None]] = deque(maxlen=MOST_EACH)
        self._recent: deque[tuple[Array, Array]] = deque()
        self._count, self._most, self._bins = 0, (stop_s - start_s + LATE_S) * sfreq, bins

    def cue(self, label: int | None, timestamp: float) -> None:
        """A trial without a `label` is cut, and not kept."""
        self._cues.append((timestamp, label))

    @property
    def waiting(self) -> bool:
        return bool(self._cues)

    def withdraw(self) -> None:
        """Drop the cues whose trials are not yet over."""
        self._cues.clear()

    def add(
        self, samples: Array, timestamps: Array, now: float
    ) -> list[tuple[float, Array | None]]:
        """Take unflagged samples, perhaps none, and the time that the stream has reached.

        Returns the end of each trial that is now over, with that trial unless it was skipped.
        """
        if len(samples):
            self._recent.append((samples.astype(np.float32), timestamps))
            self._count += len(samples)
        ended = []
        for timestamp, label in [each for each in self._cues if each[0] + self._span_s[1] <= now]:
            self._cues.remove((timestamp, label))
            ended.append((timestamp + self._span_s[1], trial := self._cut(timestamp)))
            if trial is None:
                self.skipped += 1
            elif label is not None:
                self.kept[label].append(trial)
                self.total += 1
        while self._count > self._most:
            self._count -= len(self._recent.popleft()[1])
        return ended

    def _cut(self, timestamp: float) -> Array | None:
        start, stop = (timestamp + seconds for seconds in self._span_s)
        parts = [each for each in self._recent if each[1][-1] >= start and each[1][0] < stop]
        samples, times = (
            map(np.concatenate, zip(*parts, strict=True)) if parts else np.zeros((2, 0))
        )
        if (inside := (times >= start) & (times < stop)).sum() < max(1, self._least):
            return None
        if not self._bins:
            return np.asarray(samples[inside])
        # Samples often lie right on an edge, where rounding must not decide.
        places = ((times[inside] - start) / (stop - start) * self._bins + 1e-4).astype(int)
        members = places == np.arange(self._bins)[:, None]
        counts = members.sum(1, keepdims=True)
        return np.asarray(members / counts @ samples[inside], np.float32) if counts.all() else None
