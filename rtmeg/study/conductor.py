"""Starting, pausing and ending a protocol."""

from datetime import datetime

from rtmeg.errors import ConflictError, listing
from rtmeg.files.names import portable
from rtmeg.live.actions import Actions
from rtmeg.live.runtime import Runtime
from rtmeg.outputs.recorder import Recorder
from rtmeg.study.protocol import ProtocolRun
from rtmeg.study.readiness import refuse_unready
from rtmeg.study.sham import Yoke, gets_sham


class Conductor:
    """Each method either takes full effect or raises and changes nothing."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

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
                last, outputs = runtime.protocol, runtime.outputs
                actions = Actions(engine, outputs, runtime.protocol_frozen, by_protocol=True)
                run = ProtocolRun(engine, outputs, actions, runtime.notes, participant, yoke)
                runtime.protocol, runtime.protocol_recorder = run, own
                run.begin(runtime.counters.last_timestamp or 0.0)
                if last and last.participant != participant and (kept := run.inherited):
                    runtime.notes.report(
                        f"The last run was another participant's, and this one still has "
                        f"{listing(kept)}. End it, unless that is meant for this person."
                    )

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
