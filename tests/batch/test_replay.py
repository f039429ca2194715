"""What `process` makes of a recorded freeze."""

import contextlib
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from rtmeg.batch.process import Run
from rtmeg.config.loading import as_json, parse_config
from rtmeg.files.recording import of_raw
from tests.rig import CONFIG, simulated


@pytest.mark.parametrize("sign", [1, -1])
def test_a_region_does_not_turn_over_when_the_recorded_weights_are_restored(sign):
    scene, config = simulated()[0], parse_config(tomllib.loads(CONFIG.replace("dssp", "hfc")))
    recording = of_raw(scene.raw(simulated()[1][:3000]))

    def processed(*events):
        with contextlib.closing(Run(config, replace(recording, events=events))) as run:
            run.run(lambda done: None)
            weights = run.engine.stage("rois").arrays()["matrix"]
            return run.contents(False)["rois"].read(2100, 3000)[:, 0], weights

    plain, weights = processed()
    freeze = {"stream": "rois", "frozen": True, "weights": {"matrix": (sign * weights).tolist()}}
    replayed, _ = processed(
        {"event": "config", "sample": 0, "config": as_json(config)},
        {"event": "freeze", "sample": 2500, **freeze},
    )
    assert np.corrcoef(replayed, sign * plain)[0, 1] > 0.99
