"""The causal engine over a recording."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from rtmeg.config import Config
from rtmeg.engine.block import Block
from rtmeg.engine.engine import Engine
from rtmeg.engine.stepper import Stepper
from rtmeg.errors import RtmegError
from rtmeg.geometry.sensors import load_sensors
from rtmeg.io import fif
from rtmeg.io.align import Aligner
from rtmeg.io.description import Description
from rtmeg.io.flags import FlagNotes
from rtmeg.io.intake import Intake
from rtmeg.io.recording import Recording
from rtmeg.io.spool import Spool, save_fif

BLOCKS_PER_READ = 100
MARKED = ("marked", "sensors file")


class Run:
    """One pass of a config over a recording."""

    def __init__(self, config: Config, recording: Recording) -> None:
        source = recording.description
        self._recording = recording
        self._settings = config.input
        sensors = load_sensors(config.input, source.info)
        # The recording's own marks count too, whichever file gives the geometry.
        marked = source.info["bads"] if source.info else []
        sensors.bads |= {int(i) for i, row in enumerate(sensors.rows_in(marked)) if row >= 0}
        self._aligner = Aligner(source, sensors, config.input)
        self.engine = Engine(config, sensors, source.sfreq)
        layouts = self.engine.layouts() | self._aligner.layouts
        names = [*config.streams, *(["triggers"] if layouts["triggers"].channels else [])]
        self.outputs = {
            name: Description.of_layout(
                name, layouts[name], sensors.info if layouts[name].kind == "sensor" else None
            )
            for name in names
        }

    def warnings(self) -> list[str]:
        found = {n: r for n, r in self.engine.bad_channels().items() if r not in MARKED}
        return [
            *self._aligner.warnings,
            *self.engine.warnings(),
            *(f"Channel {name} was {reason} at the end." for name, reason in found.items()),
        ]

    def blocks(
        self, progress: Callable[[int], None] = lambda done: None
    ) -> Iterator[dict[str, Block]]:
        stepper = Stepper(self.engine)
        size = stepper.block_size
        intake = Intake(self._aligner, self.engine.sfreq, self._settings.gap_tolerance_s, size)
        for start, samples, timestamps in self._recording.pieces(size * BLOCKS_PER_READ):
            for parts in intake.blocks(samples, timestamps):
                yield parts | stepper.step(parts["raw"])
            progress(start + len(samples))

    def write(self, folder: Path, overwrite: bool, progress: Callable[[int], None]) -> list[Path]:
        """Write `<stream>_raw.fif` for each stream, with its flags as annotations."""
        if not self.engine.tree.nodes:
            raise RtmegError("there is none to compute. Add a [streams.NAME] section.", "streams")
        paths = fif.targets(folder, self.outputs, overwrite)
        with contextlib.ExitStack() as stack:
            spools, flags = {}, {}
            for name, output in self.outputs.items():
                spool = Spool(len(output.labels), folder=folder)
                spools[name] = stack.enter_context(contextlib.closing(spool))
                flags[name] = FlagNotes(output.sfreq)
            for blocks in self.blocks(progress):
                for name, spool in spools.items():
                    if block := blocks.get(name):
                        flags[name].change(spool.n_samples, block.flags)
                        spool.append(block.data)
            for name, spool in spools.items():
                output, source = self.outputs[name], self._recording
                info = fif.stream_info(
                    output, self.engine.bad_channels(name) if output.info else ()
                )
                if source.description.info:
                    info.set_meas_date(source.description.info["meas_date"])
                notes = [*source.notes, *flags[name].finish(spool.n_samples)]
                first = round(source.first_sample * output.sfreq / self.engine.sfreq)
                save_fif(paths[name], info, spool.read, spool.n_samples, notes, first)
        return list(paths.values())
