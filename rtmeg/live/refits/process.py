"""The service's end of the process that refits."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
import time

from rtmeg.core.engine.fitting import Fitted, Fitting
from rtmeg.core.engine.job import Job, Result
from rtmeg.live.refits import link

log = logging.getLogger(__name__)
START = (
    "import os, sys; sys.argv[1:] = [str(os.dup(1))]; os.dup2(2, 1); "  # a library may print
    "from rtmeg.live.refits.child import main; main()"
)
RETRY_S = 60.0
"""After a refit that could not be copied, those of this long run in the service itself."""


class RefitProcess:
    """Runs one job at a time, and starts the process anew whenever it has ended.

    Until it has first started, or if it cannot, jobs run in the caller's thread.
    """

    def __init__(self) -> None:
        self.restarting = False
        """While it is, the next job should wait: it may crash as the last one did."""
        self._process: subprocess.Popen[bytes] | None = None
        self._ready: tuple[subprocess.Popen[bytes], link.Link] | None = None
        self._closed = False
        self._refused_at = -RETRY_S
        # The system may end the process with the thread that started it, so that one must last.
        self._keeper = threading.Thread(target=self._keep, name="refit process", daemon=True)
        self._keeper.start()

    @property
    def pid(self) -> int | None:
        """Of the process, while it takes the jobs."""
        return ready[0].pid if (ready := self._ready) else None

    def run(self, job: Job) -> Result:
        fitted = None
        if (ready := self._ready) and time.monotonic() - self._refused_at >= RETRY_S:
            fitted = self._exchange(job.fitting, *ready)
            if not fitted and self._refused_at < 0:
                log.warning("a method cannot be pickled, so its refits may delay blocks")
            self._refused_at = self._refused_at if fitted else time.monotonic()
        return job.finish(fitted or job.fitting.run(time.perf_counter))

    def _exchange(
        self, fitting: Fitting, process: "subprocess.Popen[bytes]", end: link.Link
    ) -> Fitted | None:
        """None if the fitting or its result cannot be copied."""
        try:
            request = end.pack(fitting)
        except Exception:  # noqa: BLE001 - pickling raises whatever the objects do
            return None
        try:
            assert process.stdin
            link.write(process.stdin, request)
            answer = link.read(process.stdout)
        except (OSError, EOFError, ValueError) as error:
            if self.pid == process.pid:
                self.kill()
            raise RuntimeError(f"its process ended with the code {process.wait()}") from error
        try:
            fitted, failure, records = end.unpack(answer)
        except Exception:  # noqa: BLE001 - the same; an empty answer says that the other end did
            process.kill()
            return None
        end.release()
        for record in records:
            logging.getLogger(record.name).handle(record)
        if failure:
            raise RuntimeError(failure)
        return fitted  # type: ignore[no-any-return]

    def kill(self) -> None:
        """This does not wait. A job that is running fails."""
        if ready := self._ready:
            self.restarting, self._ready = True, None
            ready[0].kill()

    def close(self) -> None:
        self._closed = True
        if self._process:
            self._process.kill()
        self._keeper.join(1)

    def _keep(self) -> None:
        try:
            while not self._closed:
                self._serve()
        except (OSError, EOFError) as error:
            if not self._closed:
                log.warning("refits get no process of their own (%r), so may delay blocks", error)
        self.restarting = False

    def _serve(self) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-c", START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            process_group=0,  # Ctrl-C is for the service, which then ends this process
        )
        with contextlib.suppress(BrokenPipeError), process:
            if self._closed:
                process.kill()
            link.read(process.stdout)
            self._ready, self.restarting = (process, link.Link()), False
            process.wait()
            self.restarting, self._ready = True, None
