"""BLAS runs on one thread while rtmeg works, and as before afterwards."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rtmeg import offline, threads
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.stages.hfc import HfcFitter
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
