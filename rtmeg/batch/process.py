"""The causal engine over a recording."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import mne

from rtmeg.arrays import Array
from rtmeg.batch.reading import AlignedRecording, Progress
from rtmeg.batch.trajectory import Trajectory
from rtmeg.config import Config
from rtmeg.engine.stepper import Stepper
from rtmeg.errors import RtmegError
from rtmeg.files import fif
from rtmeg.files.fif import save_fif
from rtmeg.files.recording import Recording
from rtmeg.files.spool import Spool
from rtmeg.flow.annotations import Annotation, FlagAnnotator
from rtmeg.flow.block import SampleBlock
from rtmeg.flow.description import Description
from rtmeg.geometry.pose import fill_pose, write_positions
from rtmeg.stages.registry import refuse_after_maxfilter


class Run:
    """One pass of a config over a recording."""

    def __init__(self, config: Config, recording: Recording) -> None:
        if not config.streams:
            raise RtmegError("there is none to compute. Add a [streams.NAME] section.", "streams")
        source = recording.description
        self._recording = recording
        self._input = AlignedRecording(recording, config.input)
        if source.info:
            refuse_after_maxfilter(config.streams, source.info)
        self.engine = self._input.engine(config)
        self._stepper = Stepper(self.engine)
        self.trajectory = Trajectory(self._stepper)
        layouts = self.engine.layouts() | self._input.aligner.layouts
        names = [*config.streams, *(["triggers"] if layouts["triggers"].channels else [])]
        self.outputs = {
            name: Description.of_layout(
                name,
                layouts[name],
                self.engine.sensors_of(name).info if layouts[name].kind == "sensor" else None,
            )
            for name in names
        }

    def warnings(self) -> list[str]:
        names = self.engine.sensors.names
        found = {names[c]: each.reason for c, each in sorted(self.engine.diagnosis.found.items())}
        return [
            *self._input.aligner.warnings(self.engine.tree.config.head),
            *self.trajectory.warnings(),
            *self.engine.warnings(),
            *(f"Channel {name} was {reason} at the end." for name, reason in found.items()),
        ]

    def _blocks(self, progress: Progress) -> Iterator[dict[str, SampleBlock]]:
        stepper = self._stepper
        for parts in self._input.blocks(stepper.block_size, progress):
            yield parts | stepper.step(parts["raw"], parts.get("auxiliary"))
            self.trajectory.note(len(parts["raw"].data))
        yield from stepper.finish()

    def info(self, name: str) -> mne.Info:
        """The measurement info of an output, with the channels that are bad by now."""
        output, source = self.outputs[name], self._recording.description.info
        info = fif.stream_info(output, self.engine.bad_channels(name) if output.info else ())
        if output.info:
            fill_pose(info, self.trajectory.rows()[:, 1:])
        if source:
            info.set_meas_date(source["meas_date"])
        return info

    def collect(
        self, sinks: Mapping[str, Callable[[Array], None]], progress: Progress
    ) -> dict[str, list[Annotation]]:
        """Hand each output's samples to its sink, and return its annotations, flags included."""
        flags = {name: FlagAnnotator(self.outputs[name].sfreq) for name in sinks}
        counts = dict.fromkeys(sinks, 0)
        for blocks in self._blocks(progress):
            for name, sink in sinks.items():
                if block := blocks.get(name):
                    flags[name].change(counts[name], block.flags)
                    counts[name] += len(block.data)
                    sink(block.data)
        return {
            name: [*self._recording.annotations, *flags[name].finish(counts[name])]
            for name in sinks
        }

    def first_sample(self, name: str) -> int:
        return round(self._recording.first_sample * self.outputs[name].sfreq / self.engine.sfreq)

    def write_positions(self, path: Path) -> None:
        """On the clock of the recording's first sample, as MaxFilter does."""
        rows = self.trajectory.rows()
        rows[:, 0] += self._recording.first_sample / self.engine.sfreq
        write_positions(path, rows)

    def write(self, paths: Mapping[str, Path], progress: Progress) -> None:
        """Write each output to its FIF file."""
        folder = next(iter(paths.values())).parent
        with contextlib.ExitStack() as stack:
            spools = {
                name: stack.enter_context(
                    contextlib.closing(Spool(len(output.labels), folder=folder))
                )
                for name, output in self.outputs.items()
            }
            annotations = self.collect(
                {name: spool.append for name, spool in spools.items()}, progress
            )
            for name, spool in spools.items():
                first = self.first_sample(name)
                save_fif(
                    paths[name],
                    self.info(name),
                    spool.read,
                    spool.n_samples,
                    annotations[name],
                    first,
                )
