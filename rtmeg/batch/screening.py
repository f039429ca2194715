"""The first pass of `rtmeg clean`: repair what can be repaired, and find the bad channels."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.reading import AlignedRecording, Progress
from rtmeg.batch.trajectory import Trajectory
from rtmeg.core.annotations import Annotation, FlagAnnotator
from rtmeg.core.block import INVALID, REPAIRED, WARMING_UP, SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.stepper import Stepper
from rtmeg.errors import RtmegError
from rtmeg.files.spool import Spool
from rtmeg.geometry.sensors import Sensors
from rtmeg.quality.bad_channels import Diagnosis
from rtmeg.quality.prediction import Predictor

SCREEN_S = 0.05
"""Samples are screened in blocks as long as the live service's longest."""
LOST_SHARE = 0.25
"""A channel that is faulty for more of the recording is marked bad. For less it is repaired."""


@dataclass
class Screening:
    mean: Array
    """Of the valid samples."""
    flagged: list[Annotation]
    bads: dict[int, str]
    """Each with its reason."""
    trajectory: Trajectory


class Patcher:
    """Fills in the channels that are bad for a while, from how the others used to predict them."""

    def __init__(self, sensors: Sensors, sfreq: float) -> None:
        self.reasons: dict[int, str] = {}
        self.lost: set[int] = set()
        """Channels that could not be filled in, as they had not yet been seen sound."""
        self.counts: Counter[int] = Counter()
        self._names = sensors.names
        self._sound: Predictor | None = None
        self._stretches = FlagAnnotator(sfreq)

    def __call__(self, block: SampleBlock, diagnosis: Diagnosis, position: int) -> Array:
        self.reasons = {c: each.reason for c, each in diagnosis.found.items()} | self.reasons
        self.lost |= {c for c in diagnosis.found if not (self._sound and self._sound.spread[c])}
        faulty = sorted(diagnosis.found.keys() - self.lost)
        self._stretches.change(position, frozenset(self._names[channel] for channel in faulty))
        if not faulty:
            self._sound = diagnosis.predictor
            return block.data
        assert self._sound
        self.counts.update(dict.fromkeys(faulty, len(block.data)))
        data = block.data.copy()
        data[:, faulty] -= self._sound.errors(data - self._sound.mean, faulty)
        return data

    def annotations(self, count: int) -> list[Annotation]:
        stretches = self._stretches.finish(count)
        return [each._replace(text=REPAIRED, channels=(each.text,)) for each in stretches]


def screen(source: AlignedRecording, engine: Engine, spool: Spool, progress: Progress) -> Screening:
    """Append the screened MEG channels to `spool`. The `engine` needs no streams."""
    stepper, flags = Stepper(engine), FlagAnnotator(engine.sfreq)
    trajectory, queue = Trajectory(stepper), engine.tree.queues["raw"]
    queue.window = replace(queue.window, weighted=False)
    patcher, total, count = Patcher(engine.sensors, engine.sfreq), np.zeros(len(engine.sensors)), 0
    for parts in source.blocks(max(1, round(SCREEN_S * engine.sfreq)), progress):
        stepper.step(parts["raw"], parts.get("auxiliary"))
        block = engine.admitted["raw"]
        trajectory.note(len(block.data))
        flags.change(spool.n_samples, block.flags - {WARMING_UP})
        spool.append(data := patcher(block, engine.diagnosis, spool.n_samples))
        if INVALID not in block.flags:
            total, count = total + data.sum(0), count + len(data)
    if not count:
        raise RtmegError("the MEG channels hold no valid sample. Check the recording.")
    lost = patcher.lost | {c for c, n in patcher.counts.items() if n > LOST_SHARE * spool.n_samples}
    names = {engine.sensors.names[channel] for channel in lost}
    patched = [
        each for each in patcher.annotations(spool.n_samples) if each.channels[0] not in names
    ]
    bads = {channel: patcher.reasons[channel] for channel in sorted(lost)}
    return Screening(
        total / count, sorted(flags.finish(spool.n_samples) + patched), bads, trajectory
    )
