"""Refits in their own process: the same results, and no harm when one fails, hangs or dies."""

import contextlib
import os
import signal
import sys
import threading
import weakref
from dataclasses import dataclass, replace

import numpy as np
import psutil
import pytest

from harness.live import FREE_PORTS, Remote, collect, joined, serving, until
from rtmeg.config.loading import load_config, patch_config
from rtmeg.core.engine.fitting import Fitting
from rtmeg.core.engine.job import Job
from rtmeg.core.engine.stepper import Stepper
from rtmeg.core.stage import Stage
from rtmeg.live.refits import process
from rtmeg.live.refits.link import Link
from rtmeg.live.service import Service
from rtmeg.methods.dssp.learning import LearningFitter
from tests.core.test_engine import EVERY, REGIONS, warmed
from tests.moving import sinking
from tests.rig import Rig, simulated
from tests.scenes import DSSP, engine_for, feed

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
OFTEN = "[refit]\ntimeout_s = 2\ninterval_s = 0.5\n"
ROIS = {"method": "lcmv", "from": "clean", "regions": ["a"]}


@dataclass(eq=False)
class Holder:
    content: object


def test_a_link_sends_each_thing_once_keeps_its_identity_and_lets_it_go():
    here, there, first = Link(), Link(), Holder(np.arange(1e5))

    def exchange(thing):
        """The other end answers with the thing in a new holder."""
        got = there.unpack(request := here.pack(thing))
        answer = here.unpack(there.pack(Holder(got)))
        here.release()
        return answer, weakref.ref(got), sum(map(len, request))

    second, copy, size = exchange(first)
    assert second.content is first and copy() is not first and size > 8e5
    np.testing.assert_array_equal(copy().content, first.content)
    with pytest.raises(TypeError):
        here.pack([Holder(1), threading.Lock()])
    third, other, size = exchange(second)
    assert third.content is second and other().content is copy() and size < 100
    del first, second, third
    exchange(Holder(0))
    assert copy() is None


@pytest.fixture(scope="module")
def refits():
    with contextlib.closing(process.RefitProcess()) as started:
        yield started


@pytest.fixture
def elsewhere(refits, monkeypatch):
    """A context in which every refit must run in the process, which gets no stage."""

    @contextlib.contextmanager
    def context():
        until(lambda: refits.pid)
        with monkeypatch.context() as patched:
            patched.setattr(Job, "run", lambda job: refits.run(job))
            patched.setattr(Fitting, "run", None)
            patched.setattr(Stage, "__reduce_ex__", None)
            yield

    return context


def assert_same(ours, theirs):
    for name, out in theirs.items():
        assert ours[name].flags == out.flags, name
        assert abs(ours[name].data - out.data).max() <= 1e-4 * out.data.std(0).max(), name


def test_every_method_gives_the_same_there_and_loses_nothing_in_a_restart(refits, elsewhere):
    scene, signal = simulated()
    streams = {method: keys | {"method": method} for method, keys in EVERY.items()}
    info = warmed()[0].sensors.info
    own, other = (Stepper(engine_for(info, streams, regions=REGIONS)) for _ in range(2))
    for part in np.split(signal[:1200] + 100 * scene.noise(1), 2):
        with elsewhere():
            out = feed(other, part)
        assert_same(out, feed(own, part))
        refits.kill()


@pytest.mark.slow
def test_a_moving_head_is_followed_there_as_here(elsewhere):
    head = sinking()
    streams = {"clean": DSSP, "rois": ROIS, "sss": {"method": "sss", "movement_compensation": True}}
    signal = head.signal + head.scene.implant(45) + head.coils()
    own, other = head.stepper(streams), head.stepper(streams)
    with elsewhere():
        out = feed(other, signal)
    assert other.engine.geometry is not other.engine.tree.geometry
    assert_same(out, feed(own, signal))


def test_a_channel_that_was_found_bad_there_thaws_nothing_at_a_change(elsewhere, tmp_path):
    scene, signal = simulated()
    (signal := signal[:2500].copy())[:, 5] = 0
    engine = engine_for(scene.sensors.info, {"clean": DSSP, "rois": ROIS}, regions=REGIONS)
    with elsewhere():
        feed(Stepper(engine), signal)
    engine.stage("rois").frozen, fit = True, engine.stage("rois").fit
    config = patch_config(engine.tree.config, {"refit": {"interval_s": 3}}, tmp_path)
    engine.install(engine.propose(engine.prepare(config)).run())
    assert engine.bads == {5} and engine.stage("rois").fit is fit


def test_a_fitter_that_raises_there_is_logged_here(refits, caplog):
    engine = engine_for(simulated()[0].sensors.info, {"clean": DSSP})
    (stage := engine.stage("clean")).fitter.fit, stage.forced = lambda *_: 1 / 0, True
    until(lambda: refits.pid)
    engine.install(refits.run(engine.due()))
    assert stage.error == "division by zero"
    assert [each.process for each in caplog.records if "Traceback" in each.msg] == [refits.pid]


@pytest.mark.parametrize("way", ["there", "back"])
def test_a_fitter_that_cannot_be_copied_is_fitted_here(way, caplog, stack):
    refits = stack.enter_context(contextlib.closing(process.RefitProcess()))
    engine = engine_for(simulated()[0].sensors.info, {"clean": DSSP})
    stage = engine.stage("clean")

    def fit(upstream, state, old=stage.fit):
        return replace(old, state=threading.Lock())

    stage.fitter.fit, stage.fitter.lock = fit, way == "there" and threading.Lock()
    until(lambda: refits.pid)
    for revision in (2, 3):
        stage.forced = True
        engine.install(refits.run(engine.due()))
        assert stage.revision == revision
    assert caplog.text.count("cannot be pickled") == 1


def outlives(service, source, rig, fault, words):
    """The last good operator works on through the `fault`, and refits then resume."""
    client = service.client("clean")
    service.feed(source, rig.signal[:3000])
    collect(client, 3000)
    with fault():
        source.send(rig.signal[3000:4500])
        assert (service.warned(words) if words else service.status())["worker"]["failures"] > 0
        assert rig.scene.size(joined(collect(client, 1500)["clean"]).std(0)) < 5
    revision = service.status()["streams"]["clean"]["revision"]
    service.post("streams/clean/refit")
    after = service.until(lambda now: now["streams"]["clean"]["revision"] > revision)
    assert after["worker"]["alive"] and not after["worker"]["error"]
    assert not after["streams"]["clean"]["error"]


def gone(child):
    with contextlib.suppress(psutil.NoSuchProcess):
        return child.status() == psutil.STATUS_ZOMBIE
    return True


@posix
@pytest.mark.parametrize("fault", [pytest.param("hangs", marks=pytest.mark.slow), "dies"])
def test_a_process_that_hangs_or_dies_is_replaced_and_none_outlives_the_service(fault, tmp_path):
    rig, children = Rig(tmp_path), []
    limit = OFTEN if fault == "hangs" else OFTEN.replace("= 2", "= 60")

    def stopped():
        status = service.until(lambda now: now["worker"]["pid"] and now["worker"]["idle"])
        children.append(psutil.Process(status["worker"]["pid"]))
        children[-1].suspend()

    @contextlib.contextmanager
    def broken():
        stopped()
        if fault == "dies":
            service.post("streams/clean/refit")
            service.until(lambda now: not now["worker"]["idle"])
            children[0].kill()
            service.process.expect("its process ended with the code -9")
        yield

    with (
        serving(tmp_path, rig.config() + limit) as service,
        contextlib.closing(rig.source()) as out,
    ):
        outlives(service, out, rig, broken, "longer than 2 s" if fault == "hangs" else "")
        assert gone(children[0])
        stopped()
        service.post("streams/clean/refit")
        service.until(lambda now: not now["worker"]["idle"])
        said = service.process.output
        os.kill(service.process.child.pid, signal.SIGKILL if fault == "dies" else signal.SIGTERM)
        until(lambda: gone(children[1]))
        service.process.child.wait()
        assert "refit failed" not in service.process.output.removeprefix(said)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("fault", ["fails", pytest.param("hangs", marks=pytest.mark.slow), "dies"])
def test_without_a_process_a_thread_refits(fault, tmp_path, stack, monkeypatch, caplog):
    rig, release = Rig(tmp_path), threading.Event()
    monkeypatch.setattr(process, "START", "raise SystemExit")
    (tmp_path / "service.toml").write_text(rig.config() + OFTEN + FREE_PORTS)
    running = stack.enter_context(Service(load_config(tmp_path / "service.toml"), tmp_path))
    service = stack.enter_context(contextlib.closing(Remote(running.url)))
    source = stack.enter_context(contextlib.closing(rig.source()))
    stack.callback(release.set)

    def fail(*arguments):
        if fault == "hangs":
            release.wait()
        raise SystemExit if fault == "dies" else np.linalg.LinAlgError("no convergence")

    @contextlib.contextmanager
    def broken():
        with monkeypatch.context() as patched:
            patched.setattr(
                *((LearningFitter, "fit") if fault == "fails" else (Fitting, "run")), fail
            )
            yield

    words = {"fails": "no convergence", "hangs": "longer than 2 s", "dies": "worker died"}
    outlives(service, source, rig, broken, words[fault])
    assert "no process of their own" in caplog.text
