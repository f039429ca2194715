"""What was done to the data before rtmeg saw them."""

from dataclasses import dataclass, replace
from functools import cached_property

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core import rank
from rtmeg.core.linalg import orthonormal, reject
from rtmeg.core.linear_map import Chain, LinearMap
from rtmeg.geometry import records
from rtmeg.geometry.noise import Whitener
from rtmeg.geometry.projectors import DEPENDENT, projected_span, projector_fields, switched
from rtmeg.geometry.sensors import Sensors
from rtmeg.limits import ABSURD

PROJECTED_SHARE = 0.25
"""Data that lack more of their directions have been through SSS or its like, not projectors."""
EXAMINED_EACH = 3
"""Samples for each channel that show the data's rank beyond doubt."""


@dataclass(frozen=True, eq=False)
class ProcessingHistory:
    """The header tells it, and the samples show what a header may lack."""

    sensors: Sensors
    removed: Array
    """The fields (channels, k) that projectors have removed, orthonormal in SI units."""
    filtered_rank: int | None = None
    """The rank after SSS or another filter that leaves nothing outside the signal subspace."""
    methods: tuple[str, ...] = ()
    """Those that rtmeg has applied."""
    settled: bool = False
    """Whether the samples have nothing more to tell."""
    found: bool = False
    """Whether they showed what no header had said."""

    @classmethod
    def of(cls, sensors: Sensors) -> "ProcessingHistory":
        header = sensors.header
        active = (projector for projector in header["projs"] if projector["active"])
        removed = projected_span(projector_fields(active, sensors), sensors.projected_without)
        filtered = records.sss_rank(history := header["proc_history"])
        settled = sensors.stated and bool(filtered or removed.size)
        return cls(sensors, removed, filtered, records.own_methods(history), settled)

    @cached_property
    def chain(self) -> Chain:
        """For lead fields: the data have been through it already."""
        return (LinearMap.rejecting(self.removed),) if self.removed.size else ()

    def rank(self, whitener: Whitener) -> int:
        most = min(len(whitener), self.filtered_rank or len(whitener))
        return max(1, most - self.removed.shape[1])

    def examined(
        self, samples: Array, doubtful: frozenset[int] = frozenset()
    ) -> "ProcessingHistory":
        """With what `samples` (n, channels) show. `doubtful` channels are not as they came."""
        if self.settled:
            return self
        sensors = self.sensors
        white = np.where(abs(samples) < ABSURD, samples, np.nan) / sensors.noise
        white = white[np.nan_to_num(white).any(1)]  # without padding
        if len(white) < rank.LEAST_RANK:
            return self
        used = np.ptp(white, axis=0) > 0  # false with NaN
        used[list(doubtful)] = False
        lacking = rank.lacking(white[:, used])
        if lacking.shape[1] > PROJECTED_SHARE * used.sum():
            left = int(used.sum()) - lacking.shape[1]
            return ProcessingHistory(sensors, self.removed[:, :0], left, self.methods, True, True)
        assumed = self.removed * sensors.noise[:, None]
        # A sensors file may have had its projectors applied, and the stream not.
        if lacking.shape[1] <= assumed.shape[1] and (
            not assumed.size or rank.lacks_all(np.nan_to_num(white), assumed)
        ):
            return self._settled
        filters = np.zeros((len(sensors), lacking.shape[1]))
        filters[used] = lacking / sensors.noise[used, None]
        return ProcessingHistory(
            sensors, orthonormal(filters), None, self.methods, True, bool(filters.size)
        )

    @property
    def _settled(self) -> "ProcessingHistory":
        settled = replace(self, settled=True)
        vars(settled)["chain"] = self.chain  # the same object, so that nothing is refitted
        return settled

    def changes(self, info: mne.Info) -> records.Changes:
        """For a header of the sensors: only what is known to be applied is called active.

        Directions that no projector explains stay out. They may come from an interpolated channel,
        and MNE refuses to Maxwell filter data with an active projector.
        """
        sensors, projectors = self.sensors, []
        if sensors.stated and not self.found:
            return {}
        for each in info["projs"]:
            span = projected_span(projector_fields([each], sensors), sensors.projected_without)
            applied = self.settled and np.linalg.norm(reject(span, self.removed)) < DEPENDENT
            projectors.append(switched(each, bool(applied)) if span.size else each)
        return {"projs": projectors}

    def warnings(self) -> list[str]:
        if self.found and self.filtered_rank:
            return [
                f"The data have a rank of {self.filtered_rank}, as after SSS, though no header "
                "says so. Fits use that rank."
            ]
        if self.found:
            return [
                f"The data lack {self.removed.shape[1]} directions, as after projectors or "
                "interpolation, though no header says so. rtmeg's lead fields lack them too."
            ]
        return []
