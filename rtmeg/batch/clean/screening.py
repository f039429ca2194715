"""The first pass of `rtmeg clean`: repair what can be repaired, and find the bad channels."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.reading import AlignedRecording, Progress
from rtmeg.batch.trajectory import Trajectory
from rtmeg.batch.warning_log import WarningLog
from rtmeg.core.annotations import Annotation, FlagAnnotator, merged
from rtmeg.core.block import INVALID, REPAIRED, WARMING_UP, SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.stepper import Stepper
from rtmeg.errors import RtmegError
from rtmeg.files.spool import Spool
from rtmeg.geometry.sensors import Sensors
from rtmeg.quality.bad_channels import Diagnosis
from rtmeg.quality.prediction import Predictor
from rtmeg.quality.screen import CLIPPED

SCREEN_S = 0.05
"""Samples are screened in blocks as long as the live service's longest."""
LOST_SHARE = 0.25
"""A channel that is faulty for more of the recording is marked bad. For less it is repaired."""
CLIPPED_SHARE = 0.05
"""So is one that clips for more of it, as in every burst of a stimulator. For less, those
stretches are invalid."""


@dataclass
class Screening:
    mean: Array
    """Of the valid samples."""
    flagged: list[Annotation]
    bads: dict[int, str]
    """Each with its reason."""
    trajectory: Trajectory
    warnings: list[str]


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
        found = {c for c, each in diagnosis.found.items() if each.reason != CLIPPED}
        self.lost |= {c for c in found if not (self._sound and self._sound.spread[c])}
        faulty = sorted(found - self.lost)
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


class Clipping:
    """Where the channels clip that the engine has dropped for that. Elsewhere they are sound."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._stretches = sfreq, FlagAnnotator(sfreq)

    def note(self, engine: Engine, position: int) -> None:
        found = engine.diagnosis.found
        clipping = (
            c for c in engine.screen.at_rails() if c in found and found[c].reason == CLIPPED
        )
        self._stretches.change(position, frozenset(map(str, clipping)))

    def finish(self, count: int) -> tuple[set[int], list[Annotation]]:
        """The channels that are lost, and the stretches that the others make invalid."""
        stretches, seconds = self._stretches.finish(count), dict[str, float]()
        for each in stretches:
            seconds[each.text] = seconds.get(each.text, 0) + each.duration_s
        lost = {int(c) for c, time in seconds.items() if time > CLIPPED_SHARE * count / self._sfreq}
        return lost, [
            each._replace(text=INVALID) for each in stretches if int(each.text) not in lost
        ]


def _with_coils(screened: Array, given: SampleBlock, engine: Engine) -> Array:
    """With what the tracker's causal notches took, in the channels that were measured."""
    quiet = engine.quiet
    if not quiet or quiet.data is given.data or INVALID in engine.admitted["raw"].flags:
        return screened
    with np.errstate(invalid="ignore"):
        taken = np.nan_to_num(given.data - quiet.data, posinf=0, neginf=0)
    replaced = [c for c, at in engine.screen.replaced.items() if at == engine.screen.position]
    taken[:, [*replaced, *engine.diagnosis.found]] = 0
    return np.asarray(screened + taken)


def screen(source: AlignedRecording, engine: Engine, spool: Spool, progress: Progress) -> Screening:
    """Append the screened MEG channels to `spool`. The `engine` needs no streams."""
    stepper, flags = Stepper(engine, delay_s=0), FlagAnnotator(engine.sfreq)
    trajectory, queue = Trajectory(stepper), engine.tree.queues["raw"]
    queue.window = replace(queue.window, weighted=False)
    patcher, total, count = Patcher(engine.sensors, engine.sfreq), np.zeros(len(engine.sensors)), 0
    warnings, clipping = WarningLog(), Clipping(engine.sfreq)
    for parts in source.blocks(max(1, round(SCREEN_S * engine.sfreq)), progress):
        stepper.step(parts["raw"], parts.get("auxiliary"))
        block = engine.admitted["raw"]
        trajectory.note(len(block.data))
        warnings.note(engine.time, filter(None, [engine.diagnosis.warning]), engine.stalled())
        flags.change(spool.n_samples, block.flags - {WARMING_UP})
        clipping.note(engine, spool.n_samples)
        data = patcher(block, engine.diagnosis, spool.n_samples)
        spool.append(_with_coils(data, parts["raw"], engine))
        if INVALID not in block.flags:
            total, count = total + data.sum(0), count + len(data)
    if not count:
        cause = engine.stall() or "Check the recording."
        raise RtmegError(f"the MEG channels hold no valid sample. {cause}")
    lost, clipped = clipping.finish(spool.n_samples)
    lost |= patcher.lost | {
        c for c, n in patcher.counts.items() if n > LOST_SHARE * spool.n_samples
    }
    names = {engine.sensors.names[channel] for channel in lost}
    patched = [
        each for each in patcher.annotations(spool.n_samples) if each.channels[0] not in names
    ]
    bads = {channel: patcher.reasons[channel] for channel in sorted(lost)}
    flagged = sorted(merged(flags.finish(spool.n_samples) + clipped) + patched)
    return Screening(total / count, flagged, bads, trajectory, warnings.texts())
