"""Guarded DSSP on a simulated person who speaks, blinks, clenches and has spikes."""

from functools import cache

import numpy as np
import pytest
import scipy.signal

from rtmeg import RtmegError, offline
from rtmeg.core.engine.stepper import Stepper
from rtmeg.simulation import interference, person
from rtmeg.simulation.acts import gate
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import DSSP, HEAD, db, engine_for, feed, run

BAND = scipy.signal.butter(2, [1, 70], "band", fs=1000, output="sos")


def clinical(signal):
    return scipy.signal.sosfiltfilt(BAND, signal - signal.mean(0), axis=0)


def resting(seconds, seed, system="ctf151"):
    scene = Scene(helmet(system), seconds, seed, gain_error=0.005)
    brain = interference.signal(scene.waking_parts())
    return scene, brain + scene.uneven_noise(), scene.size(clinical(brain))


def live(scene, data, **keys):
    return run(scene.sensors.info, data, {"out": DSSP | keys})[0]["out"]


def changes(scene, error, spikes):
    """Of each spike, at its peak."""
    peaks, error, signal = (
        np.round(spikes.times * 1000).astype(int),
        clinical(error),
        clinical(spikes.signal),
    )
    return np.array([scene.size(error[at]) / scene.size(signal[at]) for at in peaks])


def test_the_first_words_behind_braces_are_cleaned_while_no_fit_knows_them():
    scene, truth, brain = resting(9, 1)
    data = truth + person.speech(scene, spells=[(6, 8.5)]).signal
    errors = [clinical(live(scene, data, onset=on).data - truth)[6000:8500] for on in (True, False)]
    ours, plain = (db(scene.size(each), brain) for each in errors)
    assert ours < -4 and plain > ours + 8


@pytest.mark.parametrize("size", [1, 7, 100, 1000])
def test_a_burst_is_removed_from_its_first_block_on_however_late_the_refit(size, monkeypatch):
    scene, truth, brain = resting(5, 2)
    data, stepper = (
        truth + scene.pulses(120, (3, 5)),
        Stepper(engine_for(scene.sensors.info, {"out": DSSP})),
    )
    feed(stepper, data[:2800])
    monkeypatch.setattr(stepper.engine, "due", lambda: None)
    stepper.block_size = size
    out = feed(stepper, data[2800:4800])["out"]
    assert db(scene.size((out.data - truth[2800:4800])[200:]), brain) < -3
    assert out.flagged("interference_onset")[200:].all()


def test_a_frozen_stream_stays_one_matrix_and_a_bad_channel_passes():
    scene, truth, _ = resting(4, 2)
    data, bad = truth + scene.pulses(120, (3, 4)), scene.sensors.names[:1]
    for frozen in (True, False):
        stepper = Stepper(engine_for(scene.sensors.info, {"out": DSSP}, input={"bads": bad}))
        feed(stepper, data[:2900])
        stepper.engine.stage("out").frozen = frozen
        out = feed(stepper, data[2900:3300])["out"].data
        np.testing.assert_allclose(out[:, 0], data[2900:3300, 0], atol=1e-18)
        assert (scene.size(out - data[2900:3300]) < 1e-3) == frozen


def test_a_huge_spike_and_a_seizure_start_no_tracker():
    scene, truth, _ = resting(9, 3)
    truth += person.spikes(scene, "temporal pole", 60, [5]).signal
    field = scene.sized(scene.dipoles([[0.055, 0, 0.02]], [[0, 1, 0]]), 30)
    truth += (scene.rhythms([6]) * (scene.times > 7)[:, None]) @ field
    out = live(scene, truth)
    assert not out.flagged("interference_onset")[1000:].any()
    assert scene.size((out.data - truth)[4000:]) < 0.01


@cache
def epileptic():
    scene, truth, _ = resting(22, 4)
    spikes = person.spikes(scene, "orbitofrontal", 12, np.arange(10.3, 21, 2.1))
    metal = interference.joined(interference.room(scene), interference.generator(scene))
    return scene, truth + spikes.signal, spikes, interference.signal(metal)


def test_a_spike_that_was_seen_is_protected_from_then_on_until_it_is_forgotten():
    scene, truth, spikes, metal = epileptic()
    stepper = Stepper(engine := engine_for(scene.sensors.info, {"out": DSSP}))
    changed = changes(scene, feed(stepper, truth + metal)["out"].data - truth, spikes)
    assert changed[0] > 0.15 and changed[2:].mean() < 0.5 * changed[0]
    stage, field = engine.stage("out"), spikes.fields[0]
    kept = scene.size(stage.fit.operator(field) - field)
    stage.forgetful = True
    feed(stepper, (truth + metal)[:300])
    assert kept < 0.1 * scene.size(field) and not [
        t for t in stage.fit.state.spikes if t.averaged > 1
    ]


def test_in_a_file_the_first_spike_is_protected_too():
    scene, truth, spikes, metal = epileptic()
    out = offline.clean(scene.raw(truth + metal), {"head": HEAD})
    assert changes(scene, out.get_data().T - truth, spikes).max() < 0.12
    assert not len(out.annotations)


@pytest.mark.parametrize("how", ["live", "clean"])
def test_metal_that_jerks_is_annotated(how):
    scene, truth, _ = resting(20, 5)
    jerks = person.jerks(scene, times=[9, 12.5, 16])
    raw, config = scene.raw(truth + jerks.signal), {"head": HEAD, "streams": {"out": DSSP}}
    out = offline.clean(raw, config) if how == "clean" else offline.process(raw, config)["out"]
    rejected = np.isnan(out.get_data(0, reject_by_annotation="nan")[0])
    assert rejected[[9000, 12_500, 16_000]].all() and rejected[2000:].mean() < 0.1


@pytest.mark.parametrize("key", ["eyes", "muscles"])
def test_blinks_and_clenching_go_only_on_request(key):
    scene, truth, brain = resting(16, 6)
    if key == "eyes":
        act = person.blinks(scene, times=np.arange(2, 15.5, 1.7))
        during = abs(act.courses[:, 0]) > 0.3 * abs(act.courses[:, 0]).max()
    else:
        act = person.clenching(scene, spells=[(4, 6), (9, 11), (13, 15)])
        during = gate(scene, act.spells, 0.1) > 0.99
    during &= scene.times > 8
    errors = (
        clinical(live(scene, truth + act.signal, **{key: on}).data - truth) for on in (True, False)
    )
    asked, default = (db(scene.size(each[during]), brain) for each in errors)
    print(f"Figures: {key} {asked:.1f} dB, and {default:.1f} dB by default")
    assert asked < -4 and asked < default - 3
    with pytest.raises(RtmegError, match=f"{key}: does not work with a fixed subspace"):
        live(scene, truth, **{key: True, "dimension": 40})


@pytest.mark.parametrize("seed", range(3))
def test_a_recording_without_metal_draws_no_warning_of_metal(seed, caplog):
    scene, truth, _ = resting(5, seed)
    raw = scene.raw(truth + interference.signal(interference.room(scene)))
    offline.process(raw, {"head": HEAD, "streams": {"out": DSSP}})
    offline.clean(raw, {"head": HEAD})
    assert "from metal" not in caplog.text
