"""A recording as the blocks that the engine takes."""

from collections.abc import Callable, Iterator

import numpy as np

from rtmeg.config import Config
from rtmeg.engine.engine import Engine
from rtmeg.errors import RtmegError
from rtmeg.files.recording import Recording
from rtmeg.flow.block import SampleBlock
from rtmeg.flow.position import RECORDED
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.sensors import load_sensors
from rtmeg.inputs.align import Aligner
from rtmeg.inputs.intake import Intake
from rtmeg.settings.sections import Input
from rtmeg.tracking.given import TableLocator, as_rows
from rtmeg.tracking.hlc import columns_of
from rtmeg.tracking.locator import Locator
from rtmeg.tracking.tracker import make_locator

Progress = Callable[[int], None]
READ_S = 4.0
"""So much at a time that MNE's cost for each read no longer counts, and memory stays small."""


class AlignedRecording:
    """A recording, matched to the sensors that `settings` or the recording itself give."""

    def __init__(self, recording: Recording, settings: Input) -> None:
        source = recording.description
        self.recording, self._settings = recording, settings
        self.sensors = sensors = load_sensors(settings, source.info)
        if source.info:  # its own marks count too, whichever file gives the geometry
            sensors.bads |= set(np.flatnonzero(sensors.rows_in(source.info["bads"]) >= 0).tolist())
        self.aligner = Aligner(source, sensors, settings)

    def engine(self, config: Config) -> Engine:
        """One that takes the head's positions from wherever this recording has them."""
        engine = Engine(config, self.sensors, self.recording.description.sfreq, self._locator)
        if config.head.tracking == "hlc" and not columns_of(
            self.aligner.layouts["auxiliary"].channels
        ):
            message = "the recording has no channels HLC0011 to HLC0033. Use a .pos file, or"
            raise RtmegError(f'{message} "off".', "head.tracking")
        engine.attach(self.aligner.layouts["auxiliary"])
        return engine

    def _locator(self, head: HeadModel, sfreq: float) -> Locator | None:
        recording, name = self.recording, str(head.settings.positions)
        if head.settings.tracking != "lsl":
            return make_locator(head, sfreq, recording.first_sample / sfreq)
        track = recording.irregular.get(name) or recording.irregular.get(RECORDED)
        if not track or (rows := as_rows(track.samples, track.labels)) is None:
            message = f"the recording holds no positions from '{name}'. Name a .pos file, with"
            raise RtmegError(f'{message} tracking = "file".', "head.positions")
        times = recording.seconds(track.timestamps)
        return TableLocator(np.column_stack([times, rows]), f"the recorded stream '{name}'")

    def blocks(self, size: int, progress: Progress) -> Iterator[dict[str, SampleBlock]]:
        """`raw`, `triggers` and `auxiliary`, in blocks of up to `size` samples."""
        sfreq = self.recording.description.sfreq
        intake = Intake(self.aligner, sfreq, self._settings.gap_tolerance_s, size)
        each = size * max(1, round(READ_S * sfreq / size))
        for start, samples, timestamps in self.recording.pieces(each):
            yield from intake.blocks(samples, timestamps)
            progress(start + len(samples))
