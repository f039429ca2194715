"""Long blocks between refits give what short ones give."""

from functools import cache

import mne
import numpy as np
import pytest

from rtmeg import offline
from rtmeg.batch import process
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import DSSP, HEAD, relative, sphere

BOTH, BAND = {"regions": ["a", "b"]}, {"band_hz": [8, 12], "from": "rois"}
TREES = {
    "matrices first": {
        "clean": DSSP,
        "paper": DSSP | {"preset": "paper"},
        "deep": {"method": "exsss", "from": "clean", "radius_mm": 50},
        "rois": {"method": "nulling", "from": "clean"} | BOTH,
        "alpha": {"method": "envelope"} | BAND,
        "slow": {"method": "decimate", "from": "clean", "factor": 7},
        "slow_rois": {"method": "lcmv", "from": "slow"} | BOTH,
    },
    "a filter first": {
        "high": {"method": "filter", "highpass_hz": 1},
        "clean": DSSP | {"from": "high"},
    },
    "a look-ahead": {"clean": DSSP | {"lookahead_s": 0.5}},
    "a beamformer": {"rois": {"method": "lcmv"} | BOTH},
}


@cache
def eventful():
    """A stimulator, a strong source, a flux jump, NaN and padding, with calm stretches between."""
    scene = Scene(helmet("ctf151"), 16, seed=4)
    signal = scene.background() + scene.noise() + scene.implant(50) + scene.pulses(30, (4.503, 6))
    signal[7777:, 17] += 3e-10
    signal[9001:9004, 40], signal[12345:12400] = np.nan, 0
    raw = scene.raw(signal)
    return raw.set_annotations(mne.Annotations([2.345, 11.001], 0, "cue"))


@pytest.mark.parametrize(
    ("tree", "refit"), [*((tree, {}) for tree in TREES), ("a beamformer", {"window_s": 1})]
)
def test_leaps_change_neither_samples_nor_flags(tree, refit, monkeypatch):
    regions = {"a": sphere([-0.04, 0, 0.04]), "b": sphere([0.04, 0, 0.04])}
    config = {"head": HEAD, "regions": regions, "streams": TREES[tree], "refit": refit}
    taken, dropped, leap = [], [], process.leap

    def counted(engine, block):
        (taken if (blocks := leap(engine, block)) else dropped).append(len(block.data))
        return blocks

    monkeypatch.setattr(process, "leap", counted)
    leaping = offline.process(eventful(), config)
    if tree == "matrices first":
        assert sum(taken) > 8000 and len(dropped) >= 3
    monkeypatch.setattr(process, "LEAP_VALUES", 0)
    for name, stepping in offline.process(eventful(), config).items():
        assert list(leaping[name].annotations) == list(stepping.annotations)
        error = relative(leaping[name].get_data(), stepping.get_data())
        assert error < (1e-5 if name == "deep" else 1e-8), name
