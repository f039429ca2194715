"""A recording as it was, with its MEG channels cleaned from past and future."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.clean.screening import screen
from rtmeg.batch.clean.segments import SegmentFit, Segments
from rtmeg.batch.reading import AlignedRecording
from rtmeg.config.model import Config
from rtmeg.config.sections import Refit
from rtmeg.core.annotations import Annotation, merged, with_rejections
from rtmeg.core.block import INVALID, ONSET
from rtmeg.core.registry import CLEANING, refuse_history
from rtmeg.core.window import FIRST_FIT_S, LEAST_SAMPLES
from rtmeg.errors import RtmegError
from rtmeg.files.fif import FifContent
from rtmeg.files.recording import Recording
from rtmeg.files.spool import Spool
from rtmeg.geometry.pose import fill_pose
from rtmeg.geometry.records import amended, recorded

JERK_S = 0.05
"""What is left of a jerk is annotated this far to either side, which covers a sharp wave."""


class Cleaning:
    """Two passes, through temporary files in `folder`: screening, and then DSSP."""

    def __init__(self, config: Config, recording: Recording, folder: Path | None = None) -> None:
        source = recording.description
        if recording.n_samples < max(LEAST_SAMPLES, FIRST_FIT_S * source.sfreq):
            raise RtmegError(f"{recording.n_samples} samples are too few to clean. Give it more.")
        self.input = AlignedRecording(recording, config.input)
        refuse_history({"": CLEANING}, self.input.history)
        self._sensors = self.input.sensors
        bare = config.model_copy(update={"streams": {}, "refit": Refit()})
        self._engine = self.input.engine(bare)
        self.geometry = self._engine.tree.geometry
        """After `run`, with the head at its usual position."""
        self._whole = self.input.whole
        self._screened, self._cleaned = (Spool(len(self._sensors), folder=folder) for _ in range(2))
        self.found: dict[int, str] = {}
        self._flagged: list[Annotation] = []
        self._cautions: list[str] = []
        self.fits: list[SegmentFit] = []

    def run(self, progress: Callable[[float], None]) -> None:
        """`progress` gets the share of the work that is done."""
        count, sfreq = self._whole.n_samples, self._engine.sfreq
        screening = screen(
            self.input, self._engine, self._screened, lambda done: progress(0.5 * done / count)
        )
        self._flagged, self.found, mean = screening.flagged, screening.bads, screening.mean
        invalid = [
            (round(each.onset_s * sfreq), round((each.onset_s + each.duration_s) * sfreq))
            for each in self._flagged
            if each.text == INVALID
        ]
        still, trajectory = self.geometry, screening.trajectory
        self.trajectory = trajectory
        whitener, self.geometry = still.whitener(self.bads), trajectory.usual()
        segments = Segments(
            self._screened.read,
            count,
            sfreq,
            invalid,
            mean,
            still,
            whitener,
            self.input.history.chain,
            trajectory.around,
        )
        for samples in segments:
            self._cleaned.append(samples)
            progress(0.5 + 0.5 * self._cleaned.n_samples / count)
        self.fits = segments.fits
        reach = (max(0, each / sfreq - JERK_S) for each in segments.jerks)
        self._flagged += merged([Annotation(onset, 2 * JERK_S, ONSET) for onset in reach])
        self._cautions = [*screening.warnings, *trajectory.warnings(), *segments.warnings.texts()]

    def read(self, start: int, stop: int) -> Array:
        """All channels (stop - start, channels) in SI units. Bad ones are as they came."""
        samples, columns = (
            np.array(self._whole.read(start, stop), float),
            self.input.aligner.columns,
        )
        good = np.array([index for index in range(len(columns)) if index not in self.bads])
        cleaned = self._cleaned.read(start, stop).take(good, 1)
        cleaned[~samples.take(columns[good], 1).any(1)] = 0  # padding stays zero
        samples[:, columns[good]] = cleaned
        return samples

    def read_meg(self, start: int, stop: int) -> Array:
        """The same for the sensors' channels alone."""
        return self._cleaned.read(start, stop)

    def read_screened(self, start: int, stop: int) -> Array:
        """Those channels before DSSP, but with their faults repaired."""
        return self._screened.read(start, stop)

    def content(self) -> FifContent:
        """With the recording's own header, and the channels that are bad by now."""
        whole, columns = self._whole, self.input.aligner.columns
        info, labels = whole.description.info, whole.description.labels
        assert info
        bads = [labels[columns[each]] for each in sorted(self.bads) if columns[each] >= 0]
        meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
        bads += [labels[each] for each in meg if each not in columns]  # they are not cleaned
        changes = {"bads": list(dict.fromkeys([*info["bads"], *bads])), **recorded(CLEANING, info)}
        info = amended(info, changes).copy()
        fill_pose(info, self.trajectory.rows()[:, 1:])
        return FifContent(info, self.read, whole.n_samples, self.annotations(), whole.first_sample)

    def annotations(self) -> list[Annotation]:
        return list(dict.fromkeys([*self._whole.annotations, *with_rejections(self._flagged)]))

    def warnings(self) -> list[str]:
        names = self._sensors.names
        aligning = self.input.aligner.warnings(self._engine.tree.config.head)
        found = (
            f"Channel {names[c]} was {why}, and is marked bad." for c, why in self.found.items()
        )
        passing = self._engine.stall(), self._engine.diagnosis.warning  # among the cautions
        lasting = (each for each in self._engine.warnings() if each not in passing)
        return [*aligning, *lasting, *found, *self._cautions]

    def close(self) -> None:
        self._screened.close()
        self._cleaned.close()

    @property
    def bads(self) -> frozenset[int]:
        return self._engine.tree.marked | frozenset(self.found)
