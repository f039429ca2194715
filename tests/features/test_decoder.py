"""The decoder, against MNE's CSP with scikit-learn's LDA."""

import mne
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

from rtmeg import offline
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import HEAD

TRIAL, RATE = 600, 200
KEYS = {"method": "decoder", "classes": ["1", "2"], "band_hz": [8, 14], "trials": 40}


def task(seed, count, drop):
    """Trials of 3 s, in which one of two rhythms falls by the share `drop`."""
    info = mne.pick_info(info := helmet("ctf151"), range(0, len(info.ch_names), 2))
    with info._unlock():
        info["sfreq"], info["lowpass"] = RATE, RATE / 2
    scene = Scene(info, (count + 2) * TRIAL / RATE, seed)
    labels = scene.rng.permuted(np.tile([1, 2], (count // 2, 1)), axis=1).ravel()
    cued = np.r_[np.zeros(TRIAL), labels.repeat(TRIAL), np.zeros(TRIAL)]
    rhythms = scene.rhythms([11, 11]) * (1 - drop * (cued[:, None] == [1, 2]))
    fields = scene.dipoles([[-0.04, 0, 0.05], [0.04, 0, 0.05]], [[0, 30e-9, 0]] * 2)
    raw = scene.raw(rhythms @ fields + scene.background() + scene.noise())
    cued *= np.arange(len(cued)) % TRIAL < 10
    trigger = mne.io.RawArray(cued[None], mne.create_info(["STI 014"], RATE, "stim"))
    onsets = TRIAL * np.arange(1, count + 1)
    raw.add_channels([trigger], force_update_info=True)
    return (
        raw.set_annotations(mne.Annotations(onsets / RATE, 0, labels.astype(str))),
        onsets,
        labels,
    )


def decoded(raw, **keys):
    return offline.process(raw, {"head": HEAD, "streams": {"out": KEYS | keys}})["out"]


@pytest.mark.slow
def test_it_is_as_right_on_unseen_trials_as_mnes_offline_csp():
    scores = []
    for seed in range(3):
        raw, onsets, labels = task(seed, 282, 0.35)
        ours = decoded(raw).get_data()[:, onsets[82:] + 520].argmax(0) + 1
        band = 1e13 * raw.copy().filter(8, 14).get_data("meg")
        trials = np.array([band[:, onset + 100 : onset + 500] for onset in onsets])
        model = make_pipeline(mne.decoding.CSP(reg="ledoit_wolf"), LinearDiscriminantAnalysis())
        theirs = model.fit(trials[:80], labels[:80]).predict(trials[82:])
        scores.append([np.mean(each == labels[82:]) for each in (ours, theirs)])
    ours, theirs = np.mean(scores, axis=0)
    print(f"Figures: rtmeg {ours:.3f}, MNE {theirs:.3f}; by seed {scores}")
    assert 0.75 < theirs < 0.9 and ours > theirs - 0.05


def test_a_trigger_cues_as_markers_do_and_nothing_is_claimed_before_the_model():
    raw, onsets, labels = task(0, 24, 0.7)
    marked, triggered = (
        decoded(raw, trials=8),
        decoded(raw.copy().set_annotations(None), trials=8, trigger="STI014"),
    )
    np.testing.assert_array_equal(marked.get_data(), triggered.get_data())
    (untrained,) = (each for each in marked.annotations if each["description"] == "no_model")
    assert 0 < untrained["duration"] - (onsets[15] / RATE + 2.5) < 2.1
    assert (marked.get_data()[:, : onsets[15]] == 0.5).all()
    np.testing.assert_allclose(marked.get_data().sum(0), 1)
    assert (marked.get_data()[:, onsets[18:] + 520].argmax(0) + 1 == labels[18:]).all()


def test_cues_that_mean_nothing_and_a_missing_trigger_draw_warnings(caplog):
    raw = task(1, 24, 0)[0]
    decoded(raw, trials=10)
    assert "could be chance" in caplog.text
    decoded(raw.crop(0, 2), trigger="STI101")
    assert "no trigger channel 'STI101'" in caplog.text


def test_skewed_lines_and_a_masked_button_cue_once_for_each_pulse(caplog):
    raw, onsets, labels = task(0, 18, 0.7)
    keys = {"trials": 8, "trigger": "STI014", "classes": ["1", "3"]}
    raw.apply_function(lambda line: np.where(line == 2, 3, line), "stim")
    plain = decoded(raw, **keys).get_data()
    line = raw._data[-1]
    line[onsets[labels == 2] - 1] = 1
    line[onsets[:, None] + [4, 5, 6]] += 16
    np.testing.assert_array_equal(decoded(raw, **keys, trigger_mask=15).get_data(), plain)
    assert plain.std() and "trigger_mask" not in caplog.text
    decoded(raw.crop(0, 4), **keys)
    assert "leave their bits out with trigger_mask" in caplog.text
