"""A localiser recording: its cleaned samples, and the trials of its conditions."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.reading import AlignedRecording
from rtmeg.config.model import Config
from rtmeg.config.sections import Clean
from rtmeg.core.annotations import BURST, TRANSIENT, Annotation
from rtmeg.core.block import HEAD_MOVED
from rtmeg.core.processing_history import ProcessingHistory
from rtmeg.errors import RtmegError, suggest
from rtmeg.files.events import Choice, conditions, read_lines
from rtmeg.files.formats import open_recording
from rtmeg.files.recording import Reader
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.noise import Whitener

PULSE_S = 0.3
"""A shorter marker only starts its trial, which then lasts until the next one."""


@dataclass(frozen=True)
class Localiser:
    geometry: Geometry
    whitener: Whitener
    history: ProcessingHistory
    sfreq: float
    n_samples: int
    read: Reader
    """The MEG channels in SI units."""
    markers: list[Annotation]
    spoilt: list[Annotation]
    warnings: list[str]

    def trials(self, name: str, window_s: tuple[float, float] | None) -> list[tuple[int, int]]:
        """The start and stop of each trial that lies whole within the recording."""
        starts = np.array([*sorted(m.onset_s for m in self.markers), self.n_samples / self.sfreq])
        if not (own := [each for each in self.markers if each.text.lower() == name.lower()]):
            hint = suggest(name, {each.text for each in self.markers})
            raise RtmegError(f"the recording has no marker or trigger '{name}'. {hint}")
        found = set()
        for onset, duration, *_ in own:
            later = starts[min(int(np.searchsorted(starts, onset + PULSE_S)), len(starts) - 1)]
            begin, end = window_s or (0, duration if duration > PULSE_S else later - onset)
            start = round(onset * self.sfreq) + round(begin * self.sfreq)
            found.add((start, start + round((end - begin) * self.sfreq)))
        return sorted((start, stop) for start, stop in found if 0 <= start < stop <= self.n_samples)

    def sound(self, start: int, stop: int) -> bool:
        """Whether this stretch is free of bad annotations and of fast movement."""
        return not any(
            each.onset_s * self.sfreq < stop
            and (each.onset_s + each.duration_s) * self.sfreq >= start
            for each in self.spoilt
        )

    def whitened(self, start: int, stop: int) -> Array:
        """(good channels, samples)."""
        return self.whitener.fields(np.nan_to_num(self.read(start, stop).T.astype(float)))


@contextlib.contextmanager
def open_localiser(
    config: Config, path: Path, choice: Choice, progress: Callable[[float], None]
) -> Iterator[Localiser]:
    """Cleaned as by `rtmeg clean`, unless SSS has been applied to it."""
    with open_recording(path, config.input.lsl) as recording, contextlib.ExitStack() as stack:
        source, annotations = AlignedRecording(recording, config.input), recording.annotations
        triggers, cautions = _triggers(source, choice)
        markers = [a for a in annotations if not (_is_bad(a) or a.text in (BURST, TRANSIENT))]
        markers += triggers
        if source.history.filtered_rank:
            geometry = Geometry(source.sensors, config.head, config.regions)
            bads = source.sensors.bads | source.sensors.indices(config.input.bads, "input.bads")
            warnings = [*source.aligner.warnings(config.head), *geometry.head.warnings]

            def read(start: int, stop: int) -> Array:
                return source.aligner.split(recording.read(start, stop))["raw"]
        else:
            plain = config.model_copy(update={"clean": Clean()})
            cleaning = stack.enter_context(contextlib.closing(Cleaning(plain, recording)))
            cleaning.run(progress)
            geometry, bads, read = cleaning.geometry, cleaning.bads, cleaning.read_meg
            annotations, warnings = cleaning.annotations(), cleaning.warnings()
        spoilt = list(filter(_is_bad, annotations))
        sfreq, count = recording.description.sfreq, recording.n_samples
        yield Localiser(
            geometry,
            geometry.whitener(bads),
            source.history,
            sfreq,
            count,
            read,
            markers,
            spoilt,
            [*warnings, *cautions],
        )


def _is_bad(annotation: Annotation) -> bool:
    return annotation.text.lower().startswith("bad") or annotation.text == HEAD_MOVED


def _triggers(source: AlignedRecording, choice: Choice) -> tuple[list[Annotation], list[str]]:
    recording, stim = source.recording, source.aligner.extras["triggers"]
    names, sfreq = source.aligner.labels, recording.description.sfreq
    return conditions(read_lines(names, stim, recording.read, recording.n_samples, sfreq, choice))
