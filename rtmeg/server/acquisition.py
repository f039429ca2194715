"""The threads that find LSL streams, read them, and find them again when they are lost."""

import logging
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.io import lsl
from rtmeg.io.intake import Intake
from rtmeg.server.memory import release_memory
from rtmeg.server.pacer import Pacer
from rtmeg.server.runtime import STALL_S, Runtime, State

log = logging.getLogger(__name__)
POLL_S = 0.1
LONGEST_BLOCK_S = 0.05
SYNCHRONISE_S = 2.0


class Acquisition:
    """Reads the MEG stream into the runtime. `run` raises only if `input.wait_s` runs out."""

    def __init__(self, runtime: Runtime, reach: str, stop: threading.Event) -> None:
        self._runtime, self._reach, self._stop = runtime, reach, stop
        self._name = runtime.config.input.lsl or ""
        self._intake: Intake | None = None
        self._silent: str | None = None
        """A source that stalled and has a successor."""
        self._said = ""
        self._seen: list[Any] = []
        self._start = time.monotonic()
        # The first search runs while the operators are built.
        pool = ThreadPoolExecutor(1)
        self._search: Future[list[Any]] | None = pool.submit(lsl.visible)
        pool.shutdown(wait=False)

    def run(self) -> None:
        runtime = self._runtime
        while not self._stop.is_set():
            config, found = runtime.config, None
            try:
                if found := self._find():
                    self._read(found)
            except lsl.LOST:
                self._report(self._absent(), f"The connection to '{self._name}' was lost.")
            except RtmegError as error:
                self._report("error", str(error))
                # Trying again helps only with another source or another config.
                while found and config is runtime.config and not self._stop.is_set():
                    if self._out_of_time() or not self._is_alone(found):
                        break
            except Exception as error:
                log.exception("the block path failed")
                self._report("error", f"Processing failed ({error!r}) and restarts.")
                self._stop.wait(0.5)
            if self._out_of_time() and runtime.problem:
                raise RtmegError(f"gave up after {config.input.wait_s:g} s: {runtime.problem[1]}")

    def _out_of_time(self) -> bool:
        limit = self._runtime.config.input.wait_s
        waiting = not self._runtime.counters.processed and not self._stop.is_set()
        return waiting and limit is not None and time.monotonic() - self._start > limit

    def _absent(self) -> State:
        return "stalled" if self._runtime.counters.received else "waiting"

    def _report(self, state: State, message: str) -> None:
        self._runtime.problem = state, message
        if message != self._said:
            log.log(
                logging.INFO if state == "waiting" else logging.WARNING,
                "%s",
                message if state == "waiting" else f"{state}: {message}",
            )
        self._said = message

    def _candidates(self) -> list[Any]:
        self._seen, self._search = self._search.result() if self._search else lsl.visible(), None
        return [found for found in self._seen if found.name() == self._name]

    def _is_alone(self, found: Any) -> bool:
        return [each.uid() for each in self._candidates()] == [found.uid()]

    def _find(self) -> Any:
        named = self._candidates()
        named = [found for found in named if found.uid() != self._silent] or named
        if len(named) > 1:
            hosts = ", ".join(found.hostname() for found in named)
            message = (
                f"{len(named)} streams are named '{self._name}' (on {hosts}). Stop all but one."
            )
            raise RtmegError(message, "input.lsl")
        if not named:
            self._report(self._absent(), lsl.not_found(self._name, self._seen, self._reach))
        return named[0] if named else None

    def _read(self, found: Any) -> None:
        runtime = self._runtime
        inlet = lsl.Inlet(found)
        runtime.attach(inlet.description)  # before samples queue, as this may take seconds
        release_memory()
        assert runtime.aligner
        sfreq = inlet.description.sfreq
        longest = max(1, round(LONGEST_BLOCK_S * sfreq))
        intake = Intake(runtime.aligner, sfreq, runtime.config.input.gap_tolerance_s, longest)
        if self._intake and runtime.counters.processed:
            intake.resume(self._intake)
        self._intake = intake
        inlet.open()
        try:
            runtime.counters.connections += 1
            self._report(self._absent(), f"Connected to '{self._name}'; no sample has come yet.")
            self._pump(inlet, intake)
        finally:
            inlet.close()

    def _pump(self, inlet: lsl.Inlet, intake: Intake) -> None:
        runtime = self._runtime
        synchronised = heard = time.perf_counter()
        pull = (
            Pacer(inlet.pull, runtime.rehearse).pull
            if runtime.config.input.stay_awake
            else inlet.pull
        )
        while not self._stop.is_set():
            samples, timestamps = pull(POLL_S)
            now = time.perf_counter()
            if len(timestamps):
                heard = now
                self._take(inlet, intake, samples, timestamps, now)
            elif now - heard > STALL_S:
                intake.interrupt()
                if not runtime.problem and not self._said:
                    log.warning("%s: %s", *(said := runtime.state()))
                    self._said = said[1]
                if any(found.uid() != inlet.uid for found in self._candidates()):
                    self._silent = inlet.uid
                    return
            if now - synchronised > SYNCHRONISE_S:
                intake.shift(inlet.synchronise())
                synchronised = now
                if self._out_of_time():
                    return

    def _take(
        self, inlet: lsl.Inlet, intake: Intake, samples: Array, timestamps: Array, now: float
    ) -> None:
        runtime, counters = self._runtime, self._runtime.counters
        settings = runtime.config.input
        assert runtime.aligner
        intake.aligner, intake.tolerance_s = runtime.aligner, settings.gap_tolerance_s
        counters.received += len(timestamps)
        counters.backlog = inlet.backlog() if inlet.filled(timestamps) else 0
        try:
            if counters.backlog > settings.max_backlog_s * inlet.description.sfreq:
                self._drop(intake, samples, timestamps)
            else:
                for parts in intake.blocks(samples, timestamps):
                    runtime.deliver(parts, now)
        except RtmegError as error:  # implausible amplitudes, which the next chunk may not have
            intake.refuse(timestamps)
            if not runtime.problem or runtime.problem[0] != "error":
                self._report("error", str(error))
            return
        finally:
            counters.missing += intake.take_missing()
            counters.dropped = counters.received - counters.processed
        counters.last_arrival = now
        if runtime.problem or self._said:
            runtime.problem, self._said = None, ""
            log.info("streaming from '%s'", self._name)

    def _drop(self, intake: Intake, samples: Array, timestamps: Array) -> None:
        """The oldest input skips the streams, but not the recording."""
        parts = intake.skip(samples, timestamps)
        with self._runtime.lock:
            if recorder := self._runtime.outputs.recorder:
                recorder.add(parts)


def read_markers(runtime: Runtime, name: str, stop: threading.Event) -> None:
    """Republish one marker stream, on the clock of the data."""
    topic = f"markers/{name}"
    while not stop.is_set():
        runtime.notes[topic] = f"The marker stream '{name}' is not in reach."
        try:
            if not (named := [found for found in lsl.visible() if found.name() == name]):
                stop.wait(0.5)
                continue
            inlet = lsl.Inlet(named[0])
            inlet.open()
            del runtime.notes[topic]
            while not stop.is_set():
                samples, timestamps = inlet.pull(POLL_S)
                with runtime.lock:
                    for row, timestamp in zip(samples, timestamps, strict=True):
                        if runtime.engine and not stop.is_set():
                            runtime.outputs.mark(" ".join(map(_label, row)), timestamp)
                inlet.synchronise()
        except (*lsl.LOST, RtmegError):
            stop.wait(0.2)


def _label(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else f"{value:.10g}"
