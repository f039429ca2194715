"""The compiled loops against their NumPy twins, and single precision against double."""

import os
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.live import collect, joined, serving
from rtmeg.engine.stepper import Stepper
from rtmeg.flow.linear_map import mapped, mapped_about
from rtmeg.methods.compiled import LOOPS
from rtmeg.methods.dssp.onset import highest_means
from rtmeg.methods.dssp.wiener import restored
from rtmeg.methods.prediction import largest_score, strays
from rtmeg.methods.twins import TWINS
from rtmeg.quality.screen import all_usable
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.stages.common.spatial import CENTRED_SAMPLES, Applied, shifted
from tests.rig import Rig
from tests.scenes import engine_for, feed, relative


def cases(count, channels, rank):
    """Arguments for each twinned function."""
    rng = np.random.default_rng([count, channels, rank])

    def some(*shape, kind=float):
        return rng.standard_normal(shape).astype(kind)

    x, filters, patterns = some(count, channels), some(rank, channels), some(rank, channels)
    narrow, level, lags = filters.astype("f4"), some(channels), np.array([0, 1, 2, 8])
    yield mapped, x, filters, None, False
    yield mapped, x, filters, patterns, True
    yield mapped_about, x, level, some(channels), narrow, patterns.astype("f4")
    yield largest_score, x, level, some(rank + 1, channels, kind="f4")
    precision = np.linalg.inv(filters.T @ filters + np.eye(channels))
    spread = np.diag(precision) ** -0.5 * (np.arange(channels) != 2)
    for limit in (0.1, 2.0, 1e3):
        yield strays, x[:1], precision, spread, rank + 1, limit
    for done in (0, 3, 7, 20):
        yield shifted, x, some(2, channels), done, 7
    watched = x, level, some(channels, kind="f4"), narrow / 10
    for beyond in range(rank + 3):
        yield highest_means, *watched, some(2 * rank + 4, 2) ** 2, beyond, 0.3
    estimator = some(count + 8, rank + 1), lags, some(rank + 1, 4 * rank + 4), 3.0
    matrices = some(rank + 1, channels), some(rank + 1, channels), some(rank + 1)
    yield restored, x, *matrices, level, some(channels) / 9, *estimator
    for value in (1.0, 0.0, np.nan, np.inf, -np.inf, 1e6, -1e6):
        for part in (slice(None), -1):
            (odd := x.copy())[-1, part] = value
            yield from ((all_usable, odd, 1e6, padding) for padding in (False, True))


@settings(max_examples=40)
@given(st.integers(1, 23), st.integers(1, 70), st.integers(0, 13))
def test_each_loop_equals_its_twin_in_its_result_and_in_what_it_writes(count, channels, rank):
    seen = set()
    for step, *arguments in cases(count, channels, rank):
        seen.add(step.__name__)
        results = []
        for function in (step.__wrapped__, LOOPS[step.__name__]):
            own = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
            result = function(*own)
            arrays = [a for a in own if isinstance(a, np.ndarray)]
            given = result if isinstance(result, tuple) else [] if result is None else [result]
            results.append([*given, *arrays])
        error = 1e-4 if any(a.dtype == "f4" for a in arrays) else 1e-9
        for plain, loop in zip(*results, strict=True):
            np.testing.assert_allclose(loop, plain, error, error, err_msg=step.__name__)
    assert seen == set(LOOPS)


def test_a_loop_refuses_arrays_that_do_not_fit():
    for step, samples, *rest in cases(5, 9, 3):
        if step is not all_usable:
            with pytest.raises(AssertionError):
                LOOPS[step.__name__](np.ones((5, samples.shape[1] + 1)), *rest)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_single_precision_is_far_below_the_noise_whatever_the_offsets(system, compiled):
    scene = Scene(helmet(system), 2.5, seed=3)
    signal = scene.background() + scene.noise() + 1e6 * scene.noise()[0]
    signal[:5] = 0  # the first centre is of no use
    streams = {"sss": {"method": "sss"}, "deep": {"method": "exsss", "radius_mm": 50}}
    engine = engine_for(scene.sensors.info, streams)
    for fit in (engine.stage(name).fit for name in streams):
        assert fit.operator.single
        with mock.patch.dict(TWINS, LOOPS if compiled else {}, clear=True):
            out = np.vstack(list(map(Applied(fit), np.split(signal, 250))))
        error = (out - fit.operator(signal))[CENTRED_SAMPLES:]
        assert scene.size(error) < 1e-4 * scene.size(fit.operator(scene.noise()))


def test_padding_at_the_start_costs_no_precision():
    scene = Scene(helmet("ctf151"), 1, seed=3)
    signal = scene.background() + scene.noise() + 1e6 * scene.noise()[0]
    signal[:15] = 0
    engine = engine_for(scene.sensors.info, {"sss": {"method": "sss"}})
    exact = engine.stage("sss").fit.operator
    error = (feed(Stepper(engine), signal)["sss"].data - exact(signal))[20:]
    assert scene.size(error) < 1e-4 * scene.size(exact(scene.noise()))


def test_without_its_loops_the_service_says_so_and_gives_the_same(tmp_path):
    (broken := tmp_path / "broken").mkdir()
    (broken / "numba.py").write_text("raise ImportError('a damaged installation')")
    outputs = []
    for environment in ({}, {"PYTHONPATH": str(broken)}):
        rig = Rig(tmp_path)
        config = rig.config(rest="[streams.flat]\nmethod = 'hfc'")
        with serving(tmp_path, config, env=os.environ | environment) as service:
            source, client = rig.source(), service.client("flat")
            source.send(rig.signal[:100])
            outputs.append(joined(collect(client, 100)["flat"]))
            service.process.expect("streaming from")
            assert ("a damaged installation" in service.process.output) == bool(environment)
    assert relative(*outputs) < 1e-6
