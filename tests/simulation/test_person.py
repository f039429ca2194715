"""Sizes, spectra, places and timing of what a simulated person does."""

import mne
import numpy as np
import pytest
from scipy.signal import periodogram
from scipy.spatial.distance import pdist

from rtmeg.simulation import person
from rtmeg.simulation.acts import gate
from rtmeg.simulation.scene import Scene, helmet, scalp_array

BRAIN = 3.0
MAKERS = [person.speech, person.blinks, person.clenching, person.spikes, person.jerks]
HELMET = helmet()


@pytest.fixture
def scene():
    return Scene(HELMET, 16, seed=1, sfreq=500)


def during(scene, act):
    return act.signal[gate(scene, act.spells, 0.25) == 1]


def peaks(scene, act):
    return act.signal[np.round(act.times * scene.sfreq).astype(int)]


def in_magnetometers(scene, values):
    return abs(values[..., np.array(scene.sensors.types) == "mag"])


def centre(scene, signal):
    """Of the field's power among the sensors, from the sensors' own centre."""
    power = np.mean((signal / scene.unit) ** 2, axis=0)
    return power @ scene.sensors.positions / power.sum() - scene.sensors.positions.mean(0)


def share_in(scene, signal, low, high):
    freqs, power = periodogram(signal[:, ::10] / scene.unit[::10], scene.sfreq, axis=0)
    return power[(low <= freqs) & (freqs <= high)].sum() / power.sum()


def strengths(scene, signal):
    values = np.linalg.svd(signal[::10] / scene.unit, compute_uv=False)
    return values / values[0]


def test_speech_is_strong_at_the_rate_of_syllables_and_has_falling_components(scene):
    act = person.speech(scene)
    speaking, resting = during(scene, act), act.signal[gate(scene, act.spells, 0.25) == 0]
    assert scene.size(speaking) == pytest.approx(50 * BRAIN, rel=0.15)
    assert 0.005 < scene.size(resting) / scene.size(speaking) < 0.05
    assert share_in(scene, speaking, 2.5, 5.5) > 0.7
    falling = strengths(scene, speaking)
    assert falling[1] < 0.5
    assert falling[2] > 3e-3 > falling[6]
    _, forward, up = centre(scene, speaking)
    assert forward > 0.02
    assert up < -0.01


def test_speech_gives_the_field_of_a_turned_jaw(scene):
    moments = Scene(HELMET, 1, seed=1).rng.standard_normal(person.BRACKETS.shape)
    act = person.speech(scene)
    aside, opening = act.courses[:, 0], act.courses[:, person.JAW_DEGREES[1]]
    widest = opening.argmax()
    assert 7 < person.OPEN_DEG * opening[widest] <= 8
    angles = person.OPEN_DEG * opening[widest], person.ASIDE_DEG * aside[widest]
    exact = person.jaw_field(scene, moments, *angles) - person.jaw_field(scene, moments, 0, 0)
    assert scene.size(scene.sized(exact, 1) - scene.sized(act.signal[widest], 1)) < 1e-3


def test_blinks_are_frontal_brief_and_irregular(scene):
    act = person.blinks(scene)
    assert in_magnetometers(scene, peaks(scene, act)).max(1) * 1e12 == pytest.approx(2.5, abs=0.5)
    seconds = np.count_nonzero(act.courses) / scene.sfreq
    assert seconds / len(act.times) == pytest.approx(0.3, abs=0.01)
    assert np.diff(act.times).std() > 0.1
    right, forward, _ = centre(scene, act.signal)
    assert abs(right) < 0.015
    assert forward > 0.04


def test_glances_add_another_field_in_their_spells(scene):
    act = person.blinks(scene, glances=True)
    assert np.array_equal(act.courses[:, 1] != 0, gate(scene, act.spells, 0.1) > 0)
    assert np.count_nonzero(strengths(scene, act.signal) > 0.1) == 2


def test_clenching_is_fast_at_both_temples_and_of_high_rank(scene):
    act = person.clenching(scene, spells=[(2, 5), (9, 12)])
    biting = during(scene, act)
    assert in_magnetometers(scene, biting.std(0)).max() * 1e12 == pytest.approx(1.5, rel=0.1)
    assert not act.signal[gate(scene, act.spells, 0.1) == 0].any()
    assert 0 < abs(act.signal[round(2.02 * scene.sfreq)]).max() < 0.3 * abs(biting).max()
    assert share_in(scene, biting, 20, 200) > 0.85
    assert share_in(scene, biting, 0, 10) < 1e-3
    assert np.count_nonzero(strengths(scene, biting) > 0.01) > 15
    power, right = np.var(biting / scene.unit, axis=0), scene.sensors.positions[:, 0]
    assert min(power[right < -0.07].sum(), power[right > 0.07].sum()) > 0.25 * power.sum()


@pytest.mark.parametrize("focus", person.FOCI)
def test_a_spike_peaks_when_told_on_the_side_of_its_focus(focus):
    scene = Scene(HELMET, 2)
    act = person.spikes(scene, focus, times=[0.5])
    course = act.courses[:, 0]
    assert course.argmax() == 500
    assert 45 <= np.count_nonzero(course > 0) <= 60
    assert 580 < course.argmin() < 700
    assert 2 <= round(scene.size(act.signal[500]) / BRAIN, 6) <= 5
    assert centre(scene, act.signal)[0] * np.sign(act.places[0, 0]) > 0.01


def test_each_jerk_has_a_spike_s_course_and_a_field_of_its_own(scene):
    act = person.jerks(scene, times=[1, 4, 6, 11])
    assert [scene.size(peak) for peak in peaks(scene, act)] == pytest.approx([5 * BRAIN] * 4)
    assert np.allclose(act.courses.sum(1), person.spikes(scene, times=act.times).courses[:, 0])
    assert np.count_nonzero(strengths(scene, act.signal) > 0.01) == 4
    assert pdist(act.places).min() > 0.002
    assert centre(scene, act.signal)[1] > 0.02


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    ("info", "sfreq"),
    [
        (helmet("ctf151"), 2400),
        (scalp_array(3, 20), 128),
        (mne.pick_info(HELMET, mne.pick_types(HELMET, meg="grad")[::4]), 292.97),
    ],
    ids=["ctf", "scalp", "gradiometers"],
)
def test_a_short_scene_of_any_array_and_rate_has_the_act_of_its_seed(make, info, sfreq):
    scenes = [Scene(info, 2, seed, sfreq=sfreq) for seed in (0, 0, 1)]
    act, same, other = map(make, scenes)
    assert len(act.times) + len(act.spells) > 0
    assert 0.1 < scenes[0].size(act.signal) < 150
    assert np.array_equal(act.signal, same.signal)
    assert not np.array_equal(act.courses, other.courses)
    assert scenes[0].size(act.fields_in(scenes[0]) - act.fields) < 1e-9


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [
        (person.spikes, {"focus": "frontal"}, "insula"),
        (person.jerks, {"times": [16]}, "16 s"),
        (person.blinks, {"every_s": 0}, "above 0"),
        (person.speech, {"spells": [(3, 2)]}, "start and then stop"),
        (person.clenching, {"spell_s": 0}, "above 0"),
    ],
)
def test_what_cannot_happen_is_refused(scene, make, given, message):
    with pytest.raises(ValueError, match=message):
        make(scene, **given)
