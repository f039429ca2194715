"""How the subspace tracker takes over from a fit, and hands back (docs/gdssp.md, step 8)."""

from collections.abc import Sequence

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.tracking import SubspaceTracker, TrackingBasis


class Relief:
    """Blends the tracker's output with the fit's, from an alarm until the fit has caught up."""

    def __init__(
        self,
        basis: TrackingBasis,
        past: Sequence[tuple[Array, Array]],
        sfreq: float,
        alarmed_s: float,
    ) -> None:
        """`past` are the blocks before the alarm, each as it came and as it went out."""
        inputs, outputs = map(np.concatenate, zip(*past, strict=True))
        before = max(1, round(c.BEFORE_S * sfreq))
        level = inputs[:before].mean(0)
        self._offset = outputs[:before].mean(0) - level
        self._tracker, self._sfreq = SubspaceTracker(basis, level, sfreq), sfreq
        self._tracker.catch_up(inputs)
        self._good, self._calm = basis.good, 0.0
        self.alarmed_s = alarmed_s
        """For how long there has been an alarm, in all."""

    @property
    def returning(self) -> bool:
        return self._calm > c.RELIEF_S

    @property
    def over(self) -> bool:
        return self._calm >= c.RELIEF_S + c.RETURN_S

    def __call__(self, samples: Array, out: Array, alarm: bool) -> Array:
        """What to publish for `samples`, of which the fit has made `out`."""
        change = (samples - self._tracker(samples) + self._offset - out) * self._good
        seconds = np.arange(1, len(samples) + 1)[:, None] / self._sfreq
        if alarm:
            self._calm, self.alarmed_s = 0.0, self.alarmed_s + seconds[-1, 0]
            return np.asarray(out + change)
        # The tracker's level drifts, and the fit's does not.
        self._offset -= change.mean(0) * min(1, seconds[-1, 0] / c.BASELINE_S)
        calm = self._calm + seconds * np.clip(c.ALARM_S / self.alarmed_s, 1, 1 / c.SHORTEST_SHARE)
        self._calm = calm[-1, 0]
        return np.asarray(out + np.clip(1 - (calm - c.RELIEF_S) / c.RETURN_S, 0, 1) * change)
