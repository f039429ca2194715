"""SSS with movement compensation, after DSSP (Taulu and Kajola 2005)."""

from collections.abc import Iterator
from functools import lru_cache

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.reading import READ_S
from rtmeg.config.sections import Clean
from rtmeg.config.stream import Multipole
from rtmeg.core.linalg import scaled_pinv
from rtmeg.core.registry import MAXWELL
from rtmeg.errors import RtmegError
from rtmeg.files.recording import Reader
from rtmeg.geometry import multipoles
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.model import FOLLOWED_M
from rtmeg.geometry.pose import pose_of, read_pose, shift
from rtmeg.geometry.records import Changes
from rtmeg.methods.sss.multipole import cautions
from rtmeg.methods.sss.record import SssRecord, corrections

SHARED = ("int_order", "ext_order", "regularize", "calibration", "cross_talk", "destination")


class Maxwell:
    """Shows the field from inside the helmet at one head position.

    Making one checks the settings and their files. `applied` are the fields (channels, k) that
    projectors have taken from the data.
    """

    def __init__(
        self, settings: Clean, head: HeadModel, bads: frozenset[int], applied: Array
    ) -> None:
        head.sensors.require_positions()
        self._head, self._bads, self._applied = head, bads, applied
        self.settings = Multipole(method=MAXWELL).model_copy(
            update={key: getattr(settings, key) for key in SHARED}
        )
        path = settings.destination
        if path and head.sensors.headless and head.settings.tracking == "off":
            message = "needs the head's position, which the recording lacks. Remove it."
            raise RtmegError(message, "clean.destination")
        try:
            self.shown = head.at(read_pose(path, "destination")) if path else head
            """The head as the output has it."""
            self.still = self._separate(head)
            self._corrections = corrections(self.settings, head)
        except RtmegError as error:
            raise RtmegError(error.message, error.field and f"clean.{error.field}") from error
        noise = head.sensors.noise[:, None]
        basis = multipoles.internal_basis(self.shown.sensors, head.origin, settings.int_order)
        kept = basis[:, self.still.kept[: self.still.rank]]
        # Regularisation keeps other terms at each position, and the file is to have one rank.
        self._writes = kept @ (scaled_pinv(kept / noise)[0] @ (basis / noise))
        self._knots = np.zeros((0, 7))

    def _separate(self, head: HeadModel) -> multipoles.Separation:
        found = multipoles.separate(head.sensors, head.origin, self._bads, self.settings)
        return found.blind_to(self._applied, head.sensors.noise)

    @property
    def operator(self) -> Array:
        """(channels, channels), for the head at the sensors' own position."""
        return np.asarray(self._writes @ self.still.moments)

    @property
    def compensating(self) -> bool:
        return bool(len(self._knots))

    def follow(self, rows: Array) -> None:
        """Compensate the movement in these rows of a `.pos` file, timed from the first sample.

        Each move of `FOLLOWED_M` gets an operator, and so does the position just before it.
        """
        poses, chosen = [pose_of(row) for row in rows[:, 1:7]], [0]
        for index, pose in enumerate(poses):
            if shift(pose, poses[chosen[-1]], self._head.origin) >= FOLLOWED_M:
                chosen += [index - 1, index]
        self._knots = rows[np.unique([*chosen, len(rows) - 1]), :7]

    def filtered(self, read: Reader, count: int, sfreq: float, mean: Array) -> Iterator[Array]:
        """All the samples in order. Between two positions, one operator fades into the next.

        The `mean` belongs to the sensors and not to the head, so it takes no part in the movement.
        """
        size, level = round(READ_S * sfreq), self.operator @ mean
        knots = np.maximum.accumulate(self._knots[:, 0]) * sfreq

        @lru_cache(2)
        def moments(index: int) -> Array:
            return self._separate(self._head.at(pose_of(self._knots[index, 1:]))).moments

        for start in range(0, count, size):
            centred = read(start, min(count, start + size)) - mean
            if not self.compensating:
                yield centred @ self.still.moments.T @ self._writes.T + level
                continue
            places = np.interp(start + np.arange(len(centred)), knots, np.arange(len(knots)))
            terms = np.zeros((len(centred), self._writes.shape[1]))
            for index in range(int(places[0]), int(np.ceil(places[-1])) + 1):
                near = np.flatnonzero((weights := 1 - abs(places - index)) > 0)
                terms[near] += weights[near, None] * (centred[near] @ moments(index).T)
            yield terms @ self._writes.T + level

    def changes(self, info: mne.Info) -> Changes:
        """MaxFilter's record, and all else that SSS changes in a header."""
        settings = self.settings.model_copy(update={"movement_compensation": self.compensating})
        good = len(self._head.sensors) - len(self._bads)
        record = SssRecord(settings, self._head, self.still.kept, good, self._corrections)
        return {**record(info), "dev_head_t": self.shown.sensors.header["dev_head_t"]}

    def warnings(self) -> list[str]:
        poses = [pose_of(row[1:]) for row in self._knots] or [self._head.sensors.pose]
        apart = max(map(self.shown.shift, poses))
        return cautions(self.still, self.settings, self._head.sensors.noise, apart)
