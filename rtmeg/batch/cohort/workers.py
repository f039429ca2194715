"""A process for each recording, so that not even a crash stops the others."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

from rtmeg.batch.clean.job import CleanJob
from rtmeg.batch.cohort.ledger import Ledger
from rtmeg.errors import RtmegError
from rtmeg.files.atomic import Staging, refusal
from rtmeg.threads import one_thread

log = logging.getLogger(__name__)
MOST = 8
"""Each worker keeps copies of its recording on the disk, which more of them would wait for."""
STOP_S = 10.0
"""The time that a worker has to take its unfinished files away."""


class Ended(NamedTuple):
    error: str | None
    warnings: Sequence[str] = ()
    remarks: Sequence[str] = ()


def usual_count() -> int:
    """One for each core that this process may use, as on a cluster's shared node."""
    allowed = getattr(os, "sched_getaffinity", None)
    return min(MOST, len(allowed(0)) if allowed else os.cpu_count() or 1)


def run_all(
    jobs: Sequence[CleanJob], ledger: Ledger, count: int
) -> Generator[tuple[CleanJob, float | Ended]]:
    """News of each job: the share that is done, and at last its end. Closing stops the workers."""
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(jobs))
    running: dict[Any, tuple[CleanJob, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                (ours, theirs), job = context.Pipe(duplex=False), waiting.pop()
                running[ours] = job, context.Process(target=_work, args=(job, ledger, theirs))
                running[ours][1].start()
                theirs.close()
                yield job, 0.0
            for pipe in wait(running):
                job, worker = running[pipe]
                news = _receive(pipe, worker)
                if isinstance(news, Ended):
                    worker.join()
                    del running[pipe]
                yield job, news
    finally:
        alive = [worker for _, worker in running.values() if worker.is_alive()]
        for worker in alive:
            worker.terminate()
        for worker in alive:
            worker.join(STOP_S)
            worker.kill()


def _receive(pipe: Any, worker: BaseProcess) -> float | Ended:
    try:
        news: float | Ended = pipe.recv()
    except (EOFError, OSError):
        worker.join()
        cause = f"its process ended with the code {worker.exitcode}, perhaps for want of memory."
        return Ended(f"{cause} Run the command again, with fewer --jobs.")
    return news


def _work(job: CleanJob, ledger: Ledger, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and decides
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with one_thread(), Staging(job.options.overwrite) as staging:
            staging.claim(*ledger.incomplete(job), replaceable=True)
            with job.done(staging, pipe.send) as outcome:
                ledger.enter(staging, job, outcome)
        end = Ended(None, list(dict.fromkeys(outcome.warnings)), outcome.remarks)
    except RtmegError as error:
        end = Ended(str(error))
    except OSError as error:
        end = Ended(str(refusal(job.out, error)))
    except Exception as error:
        log.exception("Cleaning %s failed.", job.path)
        end = Ended(f"rtmeg failed on it ({type(error).__name__}: {error}). Please report this.")
    with contextlib.suppress(OSError):  # the parent may be gone
        pipe.send(end)
