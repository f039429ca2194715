"""A request that was accepted takes effect, whatever becomes of the refit that took it on."""

from pathlib import Path
from threading import RLock
from unittest.mock import Mock

import numpy as np
import pytest

from rtmeg.config.loading import patch_config
from rtmeg.core.block import SampleBlock
from rtmeg.core.engine.stepper import Stepper
from rtmeg.live.actions import Actions
from rtmeg.live.library import Library
from rtmeg.methods.dssp.learning import LearningFitter
from tests.quality.test_stuck import quiet
from tests.scenes import DSSP, engine_for, feed, sphere

STREAMS = {
    "clean": DSSP,
    "roi": {"method": "lcmv", "regions": ["a"]},
    "alpha": {"method": "envelope", "from": "roi", "band_hz": [8, 14]},
    "reward": {"method": "reward", "from": "alpha", "rule": "percentile"},
}


@pytest.fixture
def stepper():
    scene, signal = quiet()
    sections = {"regions": {"a": sphere([-0.04, 0, 0.04])}, "refit": {"interval_s": 0.5}}
    feed(stepper := Stepper(engine_for(scene.sensors.info, STREAMS, **sections)), signal[:2000])
    list(stepper.finish())
    return stepper


def next_job(engine):
    while not (job := engine.due()):
        start = engine.position % 7000
        engine.process(SampleBlock(quiet()[1][start : start + 100], np.zeros(100)))
    return job


@pytest.mark.parametrize("fate", ["fails", "is abandoned", "is overtaken"])
def test_forget_is_owed_until_a_refit_has_succeeded(stepper, fate, monkeypatch):
    engine, states, fit = stepper.engine, [], LearningFitter.fit

    def watched(self, upstream, state):
        states.append(state)
        if fate == "fails" and len(states) == 1:
            raise ArithmeticError
        return fit(self, upstream, state)

    monkeypatch.setattr(LearningFitter, "fit", watched)
    stage = engine.stage("clean")
    stage.frozen = stage.forced = stage.forgetful = True
    result = engine.due().run()
    if fate == "is overtaken":
        config = patch_config(engine.tree.config, {"streams": {"reward": None}}, Path())
        engine.install(engine.propose(engine.prepare(config)).run())
    if fate != "is abandoned":
        engine.install(result)
    assert fate == "is overtaken" or not engine.due()  # no refit hurries after a failure
    revision = stage.revision
    for _ in range(3):
        engine.install(next_job(engine).run())
    assert states == [None, None] and stage.revision == revision + 1


@pytest.mark.parametrize("name", ["roi", "alpha"])
def test_a_refit_under_way_neither_undoes_a_freeze_nor_a_load(stepper, name):
    engine, stage = stepper.engine, stepper.engine.stage(name)
    result, revision = next_job(engine).run(), stage.revision
    stage.frozen = True
    engine.install(result)
    assert stage.revision == revision
    stage.forced = True
    result = engine.due().run()
    stage.restore(loaded := {key: 2 * each for key, each in stage.arrays().items()})
    engine.install(result)
    np.testing.assert_equal(stage.arrays(), loaded)


def test_a_forced_training_that_was_abandoned_is_done_again(stepper):
    engine, stage = stepper.engine, stepper.engine.stage("alpha")
    stage.frozen = stage.forced = True
    revision = stage.revision
    assert engine.due()
    for _ in range(3):
        engine.install(next_job(engine).run())
    assert stage.revision == revision + 1


def test_frozen_streams_that_are_built_anew_are_fitted_once_and_stay_frozen(stepper):
    engine, names = stepper.engine, ("roi", "alpha", "reward")
    for name in names:
        engine.stage(name).frozen = True
    config = patch_config(engine.tree.config, {"regions": {"a": {"radius_mm": 12}}}, Path())
    engine.install(engine.propose(engine.prepare(config)).run())
    out = feed(stepper, quiet()[1][2000:])
    revisions = [engine.stage(name).revision for name in names]
    later = feed(stepper, quiet()[1][:2000])
    assert all(engine.stage(name).frozen for name in names) and not out["alpha"].flags[-1]
    assert revisions == [engine.stage(name).revision for name in names]
    assert np.ptp(later["reward"].data[:, 1]) == 0 < later["reward"].data[:, 3].mean() < 1


@pytest.mark.parametrize("name", ["roi", "alpha"])
def test_arrays_of_another_shape_are_refused(stepper, name):
    stage = stepper.engine.stage(name)
    for key in stage.arrays():
        with pytest.raises(ValueError, match="other"):
            stage.restore(stage.arrays() | {key: np.array(1.0)})


@pytest.mark.parametrize("under_way", [False, True])
def test_forget_and_a_load_right_after_it_both_take_effect(stepper, under_way, tmp_path):
    engine, stage = stepper.engine, stepper.engine.stage("clean")
    actions = Actions(engine, Mock(), set())
    runtime = Mock(lock=RLock(), actions=lambda: actions, running_engine=lambda: engine)
    runtime.config.record.folder = tmp_path
    actions.freeze("clean", True)
    (library := Library(runtime, tmp_path, "")).save_operator("clean", "saved")
    actions.refit("clean", forget=True)
    job = engine.due() if under_way else None
    library.load_operator("clean", "saved")
    loaded = stage.fit.operator
    for _ in range(2):
        engine.install((job or next_job(engine)).run())
        job = None
    assert stage.fit.operator is loaded and stage.fit.state is None
