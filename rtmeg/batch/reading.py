"""A recording as the blocks that the engine takes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.model import Config
from rtmeg.config.sections import Input
from rtmeg.core.block import SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.processing_history import EXAMINED_EACH, ProcessingHistory
from rtmeg.errors import RtmegError
from rtmeg.files.fif import stream_info
from rtmeg.files.pauses import stretches
from rtmeg.files.recording import Recording, in_si
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.records import amended
from rtmeg.geometry.tracking.given import TableLocator, as_rows
from rtmeg.geometry.tracking.hlc import columns_of
from rtmeg.geometry.tracking.locator import Locator
from rtmeg.geometry.tracking.position import RECORDED
from rtmeg.geometry.tracking.tracker import make_locator
from rtmeg.inputs.align import Aligner
from rtmeg.inputs.intake import Intake
from rtmeg.inputs.sensors import sensors_for

Progress = Callable[[int], None]
READ_S = 4.0
"""So much at a time that MNE's cost for each read no longer counts, and memory stays small."""
EXAMINED_STRETCHES = 4
"""Padding, or a channel that fails for a while, then spoils only a part."""


class AlignedRecording:
    """A recording, matched to the sensors that `settings` or the recording itself give."""

    def __init__(self, recording: Recording, settings: Input, positions: bool = True) -> None:
        source = recording.description
        self.recording, self._settings = recording, settings
        self.sensors = sensors_for(settings, source, positions)
        self.aligner = Aligner(source, self.sensors, settings)

    @cached_property
    def history(self) -> ProcessingHistory:
        """By the header, and by some stretches from all over the recording."""
        count, size = self.recording.n_samples, EXAMINED_EACH * max(1, len(self.sensors))
        starts = range(0, count, max(size, -(-count // EXAMINED_STRETCHES)))
        pieces = [self.recording.read(start, min(start + size, count)) for start in starts]
        samples = self.aligner.split(np.vstack(pieces))["raw"]
        return replace(ProcessingHistory.of(self.sensors).examined(samples), settled=True)

    @cached_property
    def whole(self) -> Recording:
        """All channels in SI units, the sensors under their own names, with an info for all."""
        recording, aligner, sensors = self.recording, self.aligner, self.sensors
        source = recording.description
        own = source.info if source.exact else None
        regraded = self._settings.compensation_grade is not None
        if own and own is sensors.given and own.ch_names == list(source.labels) and not regraded:
            return recording
        labels, present = list(aligner.labels), aligner.columns >= 0
        for name, column in zip(sensors.names, aligner.columns, strict=True):
            if column >= 0:
                labels[column] = name
        info = amended(sensors.header, self.history.changes(sensors.header))
        if not sensors.stated:
            info = amended(info, {"lowpass": min(sensors.lowpass_hz, source.sfreq / 2)})
        placed = replace(source, labels=tuple(labels), info=info, exact=False)
        rest = in_si(replace(recording, description=placed))

        def read(start: int, stop: int) -> Array:
            samples = rest.read(start, stop)
            meg = aligner.split(recording.read(start, stop))["raw"]
            samples[:, aligner.columns[present]] = meg[:, present]
            return samples

        complete = stream_info(
            rest.description, [*info["bads"], *(own["bads"] if own else ())], own or sensors.given
        )
        return replace(rest, description=replace(rest.description, info=complete), read=read)

    def engine(self, config: Config) -> Engine:
        """One that takes the head's positions from wherever this recording has them."""
        sfreq, auxiliary = self.recording.description.sfreq, self.aligner.layouts["auxiliary"]
        if config.head.tracking == "hlc" and not columns_of(auxiliary.channels):
            message = "the recording has no channels HLC0011 to HLC0033. Use a .pos file, or"
            raise RtmegError(f'{message} "off".', "head.tracking")
        return Engine(config, self.sensors, sfreq, self._locator, self.history, auxiliary)

    def _locator(self, head: HeadModel, sfreq: float) -> Locator | None:
        recording, name = self.recording, str(head.settings.positions)
        if head.settings.tracking != "lsl":
            return make_locator(head, sfreq, recording.first_sample / sfreq)
        track = recording.irregular.get(name) or recording.irregular.get(RECORDED)
        if not track or (rows := as_rows(track.samples, track.labels)) is None:
            message = f"the recording holds no positions from '{name}'. Name a .pos file, with"
            raise RtmegError(f'{message} tracking = "file".', "head.positions")
        times = recording.timeline.seconds(track.timestamps)
        return TableLocator(np.column_stack([times, rows]), f"the recorded stream '{name}'")

    def blocks(self, size: int, progress: Progress) -> Iterator[dict[str, SampleBlock]]:
        """`raw`, `triggers` and `auxiliary`, in blocks of up to `size` samples."""
        sfreq = self.recording.description.sfreq
        intake = Intake(self.aligner, sfreq, self._settings.gap_tolerance_s, size)
        each = size * max(1, round(READ_S * sfreq / size))
        for start, samples, timestamps, missing in stretches(self.recording, each):
            if missing is not None:
                intake.lose(missing)
            yield from intake.blocks(samples, timestamps)
            progress(start + len(samples))
