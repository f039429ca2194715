"""`rtmeg clean`: a recording as it was, with its MEG channels cleaned from past and future."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.reading import AlignedRecording
from rtmeg.batch.screening import screen
from rtmeg.batch.segments import Segments
from rtmeg.config import Config
from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.recording import Recording, in_si
from rtmeg.files.spool import Spool
from rtmeg.flow.annotations import Annotation
from rtmeg.flow.block import GAP, INVALID
from rtmeg.flow.window import FIRST_FIT_S, LEAST_SAMPLES
from rtmeg.geometry.sensors import maxwell_filtered
from rtmeg.settings.sections import Refit

REJECTED = {INVALID: "BAD_invalid", GAP: "BAD_gap"}
"""Flags that also get an annotation by which MNE rejects epochs."""


class Cleaning:
    """Two passes, through temporary files in `folder`: screening, and then DSSP."""

    def __init__(self, config: Config, recording: Recording, folder: Path | None = None) -> None:
        source = recording.description
        if source.info and maxwell_filtered(source.info):
            message = "DSSP finds interference outside the signal subspace, and Maxwell filtering"
            raise RtmegError(f"{message} has left nothing there. Use the unfiltered recording.")
        if recording.n_samples < max(LEAST_SAMPLES, FIRST_FIT_S * source.sfreq):
            raise RtmegError(f"{recording.n_samples} samples are too few to clean. Give it more.")
        self._input = AlignedRecording(recording, config.input)
        self._sensors = self._input.sensors
        bare = config.model_copy(update={"streams": {}, "refit": Refit()})
        self._engine = self._input.engine(bare)
        self.geometry = self._engine.tree.geometry
        """After `run`, with the head at its usual position."""
        self._whole = self._in_si(recording)
        self._screened, self._cleaned = (Spool(len(self._sensors), folder=folder) for _ in range(2))
        self._found: dict[int, str] = {}
        self._flagged: list[Annotation] = []
        self._cautions: list[str] = []

    def run(self, progress: Callable[[float], None]) -> None:
        """`progress` gets the share of the work that is done."""
        count, sfreq = self._whole.n_samples, self._engine.sfreq
        screening = screen(
            self._input, self._engine, self._screened, lambda done: progress(0.5 * done / count)
        )
        self._flagged, self._found, mean = screening.flagged, screening.bads, screening.mean
        invalid = [
            (round(each.onset_s * sfreq), round((each.onset_s + each.duration_s) * sfreq))
            for each in self._flagged
            if each.text == INVALID
        ]
        still, trajectory = self.geometry, screening.trajectory
        whitener, self.geometry = still.whitener(self.bads), trajectory.usual()
        segments = Segments(
            self._screened.read, count, sfreq, invalid, mean, still, whitener, trajectory.around
        )
        for samples in segments:
            self._cleaned.append(samples)
            progress(0.5 + 0.5 * self._cleaned.n_samples / count)
        self._cautions = [*trajectory.warnings(), *segments.cautions.values()]

    def read(self, start: int, stop: int) -> Array:
        """All channels (stop - start, channels) in SI units. Bad ones are as they came."""
        samples, columns = (
            np.array(self._whole.read(start, stop), float),
            self._input.aligner.columns,
        )
        good = np.array([index for index in range(len(columns)) if index not in self.bads])
        rows = np.flatnonzero(samples[:, columns[good]].any(1))  # padding stays zero
        samples[np.ix_(rows, columns[good])] = self._cleaned.read(start, stop)[np.ix_(rows, good)]
        return samples

    def read_meg(self, start: int, stop: int) -> Array:
        """The same for the sensors' channels alone."""
        return self._cleaned.read(start, stop)

    def info(self) -> mne.Info:
        """The recording's own, with the channels that are bad by now."""
        description, columns = self._whole.description, self._input.aligner.columns
        own = description.info if description.exact else None
        info = own.copy() if own else fif.stream_info(description)
        bads = [
            description.labels[columns[each]] for each in sorted(self.bads) if columns[each] >= 0
        ]
        info["bads"] += [name for name in bads if name not in info["bads"]]
        return info

    def annotations(self) -> list[Annotation]:
        own = [*self._whole.annotations, *self._flagged]
        rejected = [
            each._replace(text=REJECTED[each.text]) for each in own if each.text in REJECTED
        ]
        return list(dict.fromkeys([*own, *rejected]))

    def warnings(self) -> list[str]:
        names = self._sensors.names
        aligning = self._input.aligner.warnings(self._engine.tree.config.head)
        found = (
            f"Channel {names[c]} was {why}, and is marked bad." for c, why in self._found.items()
        )
        return [*aligning, *self._engine.warnings(), *found, *self._cautions]

    def write(self, path: Path, anonymize: bool = False) -> None:
        info = self.info()
        if anonymize:
            mne.io.anonymize_info(info, verbose="error")
        whole = self._whole
        fif.save_fif(path, info, self.read, whole.n_samples, self.annotations(), whole.first_sample)

    def close(self) -> None:
        self._screened.close()
        self._cleaned.close()

    @property
    def bads(self) -> frozenset[int]:
        return self._engine.tree.marked | frozenset(self._found)

    def _in_si(self, recording: Recording) -> Recording:
        """With its MEG channels named and scaled as the sensors are."""
        description, aligner = recording.description, self._input.aligner
        if (
            description.exact
            and description.info
            and description.info.ch_names == list(description.labels)
        ):
            return recording
        labels, present = list(aligner.labels), aligner.columns >= 0
        for name, column in zip(self._sensors.names, aligner.columns, strict=True):
            if column >= 0:
                labels[column] = name
        placed = replace(description, labels=tuple(labels), info=self._sensors.info, exact=False)
        rest = in_si(replace(recording, description=placed))

        def read(start: int, stop: int) -> Array:
            samples = rest.read(start, stop)
            meg = aligner.split(recording.read(start, stop))["raw"]
            samples[:, aligner.columns[present]] = meg[:, present]
            return samples

        return replace(rest, read=read)
