"""The events on a recording's trigger channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np

from rtmeg.core.annotations import Annotation
from rtmeg.core.triggers import TriggerEvent, TriggerReader
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.files.recording import Reader
from rtmeg.geometry.sensors import normalise

COMPOSITE = ("STI101", "STI014", "UPPT001")
"""The trigger channels that hold whole codes, on MEGIN and CTF systems."""
PIECE_S = 10.0


class Choice(NamedTuple):
    """What a user has asked for, with `--trigger` and `--mask`."""

    channel: str | None = None
    mask: int | None = None


@dataclass(frozen=True)
class Line:
    events: list[Annotation]
    """Each has its code as its text, and lasts as long as its pulse."""
    overlaps: int


def read_lines(
    names: Sequence[str],
    stim: Sequence[int],
    read: Reader,
    count: int,
    sfreq: float,
    choice: Choice,
) -> dict[str, Line]:
    """The chosen channel among `names`, or else those in the columns `stim`."""
    if choice.channel:
        wanted, known = normalise(choice.channel), [names[column] for column in stim]
        if not (stim := [c for c, name in enumerate(names) if normalise(name) == wanted][:1]):
            hint = suggest(choice.channel, known or names)
            raise RtmegError(
                f"the recording has no channel '{choice.channel}'. {hint}", "--trigger"
            )
    readers = {column: TriggerReader(sfreq, choice.mask) for column in stim}
    found: dict[int, list[TriggerEvent]] = {column: [] for column in stim}
    step = max(1, round(PIECE_S * sfreq))
    for start in range(0, count, step) if readers else ():
        samples = read(start, stop := min(start + step, count))
        for column, reader in readers.items():
            found[column] += reader(samples[:, column], np.arange(start, stop) / sfreq)

    def annotation(event: TriggerEvent) -> Annotation:
        return Annotation(event.onset, (event.end or count / sfreq) - event.onset, str(event.code))

    return {
        names[column]: Line(list(map(annotation, found[column] + each.finish())), each.overlaps)
        for column, each in readers.items()
    }


def conditions(lines: Mapping[str, Line]) -> tuple[list[Annotation], list[str]]:
    """The events of the one line that holds the experiment's codes, and warnings."""
    if not (active := [name for name, line in lines.items() if line.events]):
        return [], []
    composite = (name for usual in COMPOSITE for name in active if normalise(name) == usual)
    name = next(composite, None)
    warnings = []
    if name is None and len(active) > 1:
        warnings.append(
            f"The codes are those of {active[0]}, but {listing(active[1:])} has pulses too. "
            "Choose the channel with --trigger."
        )
    line = lines[name := name or active[0]]
    if line.overlaps:
        warnings.append(
            f"On {name}, further bits rose {line.overlaps} times while a code was up. If those are "
            "buttons, leave their bits out with --mask."
        )
    return line.events, warnings


def trigger_annotations(
    info: mne.Info, read: Reader, count: int, choice: Choice | None = None
) -> list[Annotation]:
    """One at the onset of each event, named `CHANNEL/CODE`."""
    stim = mne.pick_types(info, stim=True, exclude=[]).tolist()
    lines = read_lines(info.ch_names, stim, read, count, info["sfreq"], choice or Choice())
    return [
        Annotation(each.onset_s, 0, f"{name}/{each.text}")
        for name, line in lines.items()
        for each in line.events
    ]
