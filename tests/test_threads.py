"""BLAS runs on one thread while rtmeg works, and a second thread works ahead."""

import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rtmeg import offline, threads
from rtmeg.methods.projectors.hfc import HfcFitter
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import HEAD


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("chosen", [False, True])
def test_the_offline_api_uses_one_thread_unless_the_user_chose(monkeypatch, chosen):
    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    seen, fit = [], HfcFitter.fit
    monkeypatch.setattr(HfcFitter, "fit", lambda *given: seen.append(counts()) or fit(*given))
    scene = Scene(helmet("ctf151"), 0.1)
    with threadpool_limits(2, "blas"):
        offline.fit(scene.raw(scene.noise()), "hfc", head=HEAD)
        offline.process(scene.raw(scene.noise()), {"streams": {"out": {"method": "hfc"}}})
        assert counts() == {2}
    assert seen == [{2 if chosen else 1}] * 2


def test_work_ahead_is_in_order_one_step_ahead_and_passes_errors_on():
    begun = [threading.Event() for _ in range(4)]

    def work(number):
        begun[number].set()
        return 6 / (2 - number)

    results = threads.ahead(work, range(4))
    assert next(results) == 3 and begun[1].wait(40) and not begun[2].is_set()
    assert next(results) == 6
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert list(threads.ahead(work, [])) == []
