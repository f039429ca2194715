"""Large operators are applied in single precision, which must cost nothing that matters."""

import numpy as np
import pytest

from rtmeg.core.engine.stepper import Stepper
from rtmeg.core.spatial import CENTRED_SAMPLES, Applied
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import engine_for, feed


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_single_precision_is_far_below_the_noise_whatever_the_offsets(system):
    scene = Scene(helmet(system), 2.5, seed=3)
    signal = scene.background() + scene.noise() + 1e6 * scene.noise()[0]
    signal[:5] = 0  # the first centre is of no use
    streams = {"sss": {"method": "sss"}, "deep": {"method": "exsss", "radius_mm": 50}}
    engine = engine_for(scene.sensors.info, streams)
    for fit in (engine.stage(name).fit for name in streams):
        assert fit.operator.single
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
