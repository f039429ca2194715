"""What callers may do to a running service."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtmeg.config import Config, patch_config, paths_in
from rtmeg.engine.engine import Engine
from rtmeg.errors import ConflictError, RtmegError
from rtmeg.files.names import portable
from rtmeg.geometry.sensors import Sensors, load_sensors
from rtmeg.inputs.align import Aligner
from rtmeg.service.allocator import release_memory
from rtmeg.service.runtime import Runtime
from rtmeg.stages.common.baseline import Baseline, Scorer, read_baseline
from rtmeg.stages.common.spatial import SpatialStage

SENSOR_KEYS = {"sensors", "sensors_unit", "compensation_grade"}
LIVE_KEYS = {
    "input": {"bads", "screen", "unit", "grad_unit", "match", "gap_tolerance_s", "max_backlog_s"}
    | SENSOR_KEYS,
    "publish": {"lsl"},
    "control": set(),
    "record": {"streams"},
}
"""In these sections the other keys need a restart."""


class Controller:
    """Each method either takes full effect or raises and changes nothing."""

    def __init__(self, runtime: Runtime, folder: Path) -> None:
        self._runtime = runtime
        self._folder = folder

    def patch(self, patch: Mapping[str, Any]) -> Config:
        """Build the changed streams beside the running ones, then switch between two blocks."""
        runtime = self._runtime
        with runtime.changing:
            config = patch_config(runtime.config, patch, self._folder)
            self._permit(config)
            engine, aligner = runtime.engine, runtime.aligner
            if engine is None:
                runtime.config = config
                return config
            if any(
                getattr(config.input, k) != getattr(runtime.config.input, k) for k in SENSOR_KEYS
            ):
                self._replace_sensors(config, engine)
                return config
            if config.input != runtime.config.input:
                aligner = self._aligner(config, engine.sensors)
            tree = engine.prepare(config)
            with runtime.lock:
                job = engine.propose(tree)
            try:
                result = job.run(time.perf_counter)
            except (ArithmeticError, ValueError) as error:
                raise RtmegError(
                    f"these settings cannot be fitted ({error}).", "streams"
                ) from error
            with runtime.lock:
                runtime.flush(staying=tree)
                engine.install(result)
                runtime.config, runtime.aligner = config, aligner
                runtime.describe()
            runtime.outputs.renew_outlets(runtime.lock)
        del tree, job, result
        release_memory()
        return config

    def _aligner(self, config: Config, sensors: Sensors) -> Aligner | None:
        description, old = self._runtime.description, self._runtime.aligner
        aligner = Aligner(description, sensors, config.input) if description else None
        if aligner and old and old.last is not None:
            aligner.split(old.last)  # a wrong unit is refused now, not at the next block
        return aligner

    def _replace_sensors(self, config: Config, old: Engine) -> None:
        """Another file is another session, so nothing that was learnt carries over."""
        runtime, description = self._runtime, self._runtime.description
        own = (description.info, description.exact) if description else (None, False)
        sensors = load_sensors(config.input, *own)
        aligner, engine = self._aligner(config, sensors), Engine(config, sensors, old.sfreq)
        with runtime.lock:
            engine.succeed(old)
            runtime.config = config
            runtime.switch(engine, aligner)
        runtime.outputs.renew_outlets(runtime.lock)

    def _permit(self, new: Config) -> None:
        old = self._runtime.config
        for section, live in LIVE_KEYS.items():
            for key, value in getattr(new, section):
                if key not in live and value != getattr(getattr(old, section), key):
                    message = "cannot change while the service runs. Edit the file and restart."
                    raise RtmegError(message, f"{section}.{key}")
        folders = [f.resolve() for f in (self._folder, old.record.folder, *old.control.folders)]
        for key, path in sorted(set(paths_in(new)) - set(paths_in(old))):
            try:
                allowed = any(path.resolve().is_relative_to(folder) for folder in folders)
                path.exists()
            except (OSError, ValueError, RuntimeError) as error:
                raise RtmegError("is no usable path. Check it.", key) from error
            if not allowed:
                message = "lies outside the config's folder. Move the file there, or add its"
                raise RtmegError(f"{message} folder to control.folders and restart.", key)

    def _adaptive(self, name: str) -> SpatialStage:
        stage = self._runtime.running_engine().stage(name)
        if not isinstance(stage, SpatialStage):
            raise ConflictError(f"'{name}' has no operator to fit. Name a spatial stream.")
        return stage

    def freeze(self, name: str, frozen: bool) -> None:
        with self._runtime.lock:
            stage = self._adaptive(name)
            if frozen and stage.fit and stage.fit.warming_up:
                raise ConflictError(f"'{name}' is still warming up. Freeze it once it has a fit.")
            stage.frozen = frozen
            weights = stage.weights() if frozen else None
            self._runtime.outputs.note("freeze", stream=name, frozen=frozen, weights=weights)

    def refit(self, name: str, forget: bool = False) -> None:
        with self._runtime.lock:
            stage = self._adaptive(name)
            if forget and not stage.fitter.remembers:
                message = f"'{name}' has no memory to clear."
                raise ConflictError(f"{message} Name a stream that remembers interference.")
            stage.forced = True
            stage.forgetful |= forget
            self._runtime.outputs.note("refit", stream=name, forget=forget)

    def _scorer(self, name: str) -> Scorer:
        if (scorer := self._runtime.running_engine().stage(name).scorer) is None:
            raise ConflictError(f"'{name}' takes no baseline. Name a power stream.")
        return scorer

    def baseline(self, name: str, collect: bool) -> None:
        with self._runtime.lock:
            scorer = self._scorer(name)
            if collect:
                scorer.start()
                self._runtime.outputs.note("baseline", stream=name, action="start")
            else:
                self._note_baseline(name, "stop", scorer.stop())

    def _note_baseline(self, name: str, action: str, baseline: Baseline) -> None:
        values = baseline.model_dump()
        self._runtime.outputs.note("baseline", stream=name, action=action, baseline=values)

    def _portable(self, name: str) -> str:
        if (usable := portable(name, "name")) != name:
            self._runtime.notes.report(
                f"Not every system allows the name '{name}'; it is '{usable}'."
            )
        return usable

    def _baseline_file(self, file: str) -> Path:
        folder = self._runtime.config.record.folder
        path = folder / f"{self._portable(file).removesuffix('.json')}.json"
        if path.resolve().parent != folder.resolve():
            raise RtmegError("leads out of record.folder. Choose another.", "name")
        return path

    def save_baseline(self, name: str, file: str) -> None:
        if (baseline := self._scorer(name).baseline) is None:
            raise ConflictError(f"'{name}' has no baseline. Take one first.")
        path = self._baseline_file(file)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as out:
                out.write(baseline.model_dump_json(indent=1))
        except OSError as error:
            message = f"cannot write {path.name}: {error.strerror}. Choose another name."
            raise ConflictError(message, "name") from error

    def load_baseline(self, name: str, file: str) -> None:
        scorer = self._scorer(name)
        baseline = read_baseline(self._baseline_file(file), "name")
        with self._runtime.lock:
            scorer.adopt(baseline, "name")
            self._note_baseline(name, "load", baseline)

    def start_recording(self, name: str | None) -> None:
        self._runtime.outputs.start_recording(self._runtime.lock, name and self._portable(name))

    def stop_recording(self) -> None:
        with self._runtime.lock:
            recorder = self._runtime.outputs.recorder
            if not recorder or not recorder.active:
                raise ConflictError("nothing is being recorded. Start a recording first.")
            recorder.stop()
        recorder.wait()
