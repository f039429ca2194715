"""A recording as the blocks that the engine takes."""

from collections.abc import Callable, Iterator

import mne
import numpy as np

from rtmeg.files.recording import Recording
from rtmeg.flow.block import SampleBlock
from rtmeg.geometry.sensors import Sensors, load_sensors
from rtmeg.inputs.align import Aligner
from rtmeg.inputs.intake import Intake
from rtmeg.settings.sections import Input

Progress = Callable[[int], None]
READ_S = 4.0
"""So much at a time that MNE's cost for each read no longer counts, and memory stays small."""
MOVED_M = 0.003
"""The distance at which FieldTrip and MNE Scan flag a head as moved."""


def _head_movement(sensors: Sensors, info: mne.Info | None) -> list[str]:
    """A warning if the recording's head position is not that of the sensors file."""
    if not (info and info["dev_head_t"]):
        return []
    device = np.array([channel["loc"][:3] for channel in sensors.channels])
    own = mne.transforms.apply_trans(info["dev_head_t"], device)
    if (distance := np.linalg.norm(own - sensors.positions, axis=1).mean()) < MOVED_M:
        return []
    return [
        f"The recording's head position is {distance * 1e3:.0f} mm from that of input.sensors, "
        "which was used. Remove input.sensors to use the recording's own."
    ]


class AlignedRecording:
    """A recording, matched to the sensors that `settings` or the recording itself give."""

    def __init__(self, recording: Recording, settings: Input) -> None:
        source = recording.description
        self.recording, self._settings = recording, settings
        self.sensors = sensors = load_sensors(settings, source.info)
        if source.info:  # its own marks count too, whichever file gives the geometry
            sensors.bads |= set(np.flatnonzero(sensors.rows_in(source.info["bads"]) >= 0).tolist())
        self.aligner = Aligner(source, sensors, settings)

    def warnings(self) -> list[str]:
        moved = _head_movement(self.sensors, self.recording.description.info)
        return [*moved, *self.aligner.warnings]

    def blocks(self, size: int, progress: Progress) -> Iterator[dict[str, SampleBlock]]:
        """`raw`, `triggers` and `auxiliary`, in blocks of up to `size` samples."""
        sfreq = self.recording.description.sfreq
        intake = Intake(self.aligner, sfreq, self._settings.gap_tolerance_s, size)
        each = size * max(1, round(READ_S * sfreq / size))
        for start, samples, timestamps in self.recording.pieces(each):
            yield from intake.blocks(samples, timestamps)
            progress(start + len(samples))
