"""Starting, pausing and ending a protocol."""

from datetime import datetime

from rtmeg.errors import ConflictError
from rtmeg.files.names import portable
from rtmeg.outputs.recorder import Recorder
from rtmeg.service.protocol import ProtocolRun
from rtmeg.service.readiness import refuse_unready
from rtmeg.service.runtime import Runtime
from rtmeg.service.sham import Yoke, gets_sham
from rtmeg.stages.common.base import Stage


class Conductor:
    """Each method either takes full effect or raises and changes nothing."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._frozen: dict[Stage, int] = {}

    def start(self, participant: str) -> None:
        runtime = self._runtime
        with runtime.changing:
            if not (settings := runtime.config.protocol):
                raise ConflictError("the config has none. Add that section.", "protocol")
            if runtime.protocol and runtime.protocol.active:
                raise ConflictError("a run is under way. End it first.")
            if (state := runtime.state())[0] != "streaming":
                raise ConflictError(f"no samples flow. {state[1]}")
            with runtime.lock:
                refuse_unready(settings, engine := runtime.running_engine())
            yoke = None
            if settings.sham:  # everyone waits for the file, and is refused alike
                sham, yoke = gets_sham(settings.sham.seed, participant), Yoke(settings)
                yoke = yoke if sham else None
            own = self._record(participant) if settings.record else None
            with runtime.lock:
                stages = {node.stage for node in engine.tree.nodes.values()}
                self._frozen = {stage: at for stage, at in self._frozen.items() if stage in stages}
                run = ProtocolRun(
                    settings, engine, runtime.outputs, participant, yoke, self._frozen
                )
                runtime.protocol, runtime.protocol_recorder = run, own
                run.begin(runtime.counters.last_timestamp or 0.0)

    def _record(self, participant: str) -> Recorder | None:
        runtime, outputs = self._runtime, self._runtime.outputs
        with runtime.lock:
            if last := runtime.protocol_recorder:
                last.stop()
            if outputs.recorder and outputs.recorder.active:
                return None
        name = portable(f"{participant or 'run'}-{datetime.now():%Y%m%d-%H%M%S}", "participant")
        outputs.start_recording(runtime.lock, name)
        return outputs.recorder

    def pause(self) -> None:
        with self._runtime.lock:
            self._run("running").pause()

    def resume(self) -> None:
        with self._runtime.lock:
            self._run("paused").resume()

    def end(self) -> None:
        with self._runtime.lock:
            self._run("running", "paused").end()

    def _run(self, *states: str) -> ProtocolRun:
        if not (run := self._runtime.protocol) or run.state not in states:
            raise ConflictError(f"no run is {' or '.join(states)}.")
        return run
