"""The API for MNE's objects, and the projections against MNE."""

from multiprocessing.reduction import ForkingPickler

import mne
import numpy as np
import pytest

from rtmeg import RtmegError, offline
from rtmeg.geometry.table import read_table
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from tests.scenes import HEAD, forward, relative, sphere

LEFT = {"left": {"center_mm": [-50, 10, 60], "radius_mm": 10}}


def test_ssp_equals_mne(sample):
    theirs = sample.copy().apply_proj().get_data("meg")
    assert relative(offline.apply(sample, "ssp").get_data("meg"), theirs) < 1e-6


@pytest.mark.parametrize("order", [1, 2])
def test_hfc_equals_mne(data, order):
    info = read_table(next((data / "opm" / "fil").glob("*positions.tsv")))
    info["bads"] = info.ch_names[3:4]
    raw = mne.io.RawArray(
        1e-12 * np.random.default_rng(0).standard_normal((info["nchan"], 200)), info
    )
    theirs = raw.copy().add_proj(mne.preprocessing.compute_proj_hfc(info, order)).apply_proj()
    assert relative(offline.apply(raw, "hfc", order=order).get_data(), theirs.get_data()) < 1e-6


def test_beamspace_projects_on_the_leading_singular_vectors(tmp_path):
    scene = Scene(helmet(), 0.2)
    raw, lead = (
        scene.raw(scene.noise()),
        forward(scene.sensors.info, ORIGIN + scene.cortical(60)[0]),
    )
    lead.save(tmp_path / "own-fwd.fif")
    u = np.linalg.svd(lead["sol"]["data"] / scene.unit[:, None])[0][:, :30]
    ours = offline.apply(raw, "beamspace", head={"forward": tmp_path / "own-fwd.fif"}, dimension=30)
    assert (
        relative(
            ours.get_data() / scene.unit[:, None], u @ u.T @ (raw.get_data() / scene.unit[:, None])
        )
        < 1e-4
    )


def test_raw_epochs_and_evoked_keep_their_kind_and_other_channels(sample):
    sample.set_annotations(mne.Annotations([0.5], [0.1], ["note"]))
    events = mne.make_fixed_length_events(sample, duration=0.4)
    epochs = mne.Epochs(sample, events, tmin=0, tmax=0.39, baseline=None, proj=False)
    clean, rois = offline.fit(sample, "dssp"), offline.fit(sample, "lcmv", regions=LEFT)
    for inst in (sample, epochs, epochs.average(picks="all")):
        before = inst.get_data()
        out, courses = clean.apply(inst), rois.apply(inst)
        assert type(out) is type(inst)
        np.testing.assert_array_equal(inst.get_data(), before)
        np.testing.assert_array_equal(out.get_data(["eeg", "stim"]), inst.get_data(["eeg", "stim"]))
        assert (
            relative(out.get_data(clean.ch_names), clean.matrix @ inst.get_data(clean.ch_names))
            < 1e-9
        )
        assert relative(courses.get_data(), rois.matrix @ inst.get_data(rois.ch_names)) < 1e-9
        np.testing.assert_allclose(courses.times, inst.times, atol=1e-9)
        assert offline.fit(inst, "dssp").rank <= 305
    np.testing.assert_allclose(
        rois.apply(sample).annotations.onset, sample.annotations.onset, atol=1e-5
    )


def test_bad_channels_and_bad_stretches_do_not_enter_the_fit(sample):
    sample.set_annotations(mne.Annotations([1.0], [0.2], ["BAD_jump"]))
    expected = offline.fit(sample, "lcmv", regions=LEFT).matrix
    sample["MEG 2443"], sample[:, 320:330] = np.nan, 1e-6
    np.testing.assert_allclose(offline.fit(sample, "lcmv", regions=LEFT).matrix, expected)
    spoilt = np.isnan(offline.apply(sample, "dssp").get_data()).any(1)
    assert np.array(sample.ch_names)[spoilt].tolist() == ["MEG 2443"]


def test_the_filtered_lead_field_is_what_the_data_hold():
    scene = Scene(helmet(), 0.3, gain_error=0)
    lead = forward(scene.sensors.info, [ORIGIN + np.array([0.02, 0, 0.05])], normals=[[0, 1.0, 0]])
    field = scene.dipoles([[0.02, 0, 0.05]], [[0, 1, 0]])
    raw = scene.raw(np.tile(field, (300, 1)))
    first = offline.fit(raw, "exsss", head=HEAD, radius_mm=50)
    second = offline.fit(raw, "beamspace", head=HEAD, region=sphere([0.02, 0, 0.05]), after=first)
    filtered = mne.convert_forward_solution(second.apply_forward(lead), force_fixed=True)
    assert (
        relative(filtered["sol"]["data"][:, 0], second.apply(first.apply(raw)).get_data()[:, 0])
        < 1e-5
    )


def test_active_projectors_reach_the_lead_field(sample):
    origin = np.array([-0.004, 0.016, 0.052])
    field = forward(sample.info, [[-0.05, 0.01, 0.06]], origin)["sol"]["data"][:, 1]
    sample.apply_proj()
    seen = offline.fit(sample, "ssp").matrix @ field
    regions = {"left": {"center_mm": [-50, 10, 60], "radius_mm": 0.1, "orientation": [0, 1, 0]}}
    fitted = offline.fit(sample, "lcmv", regions=regions, head={"origin_mm": origin * 1e3})
    assert fitted.matrix @ seen == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda raw: offline.apply(raw, "dsp"), "Did you mean 'dssp'"),
        (lambda raw: offline.apply(raw, "dssp", treshold=1), "Did you mean 'threshold'"),
        (lambda raw: offline.apply(raw, "DSSP", memory_s=5), "memory_s: .* Use `process`"),
        (lambda raw: offline.apply(raw.get_data(), "dssp"), "not ndarray"),
        (lambda raw: offline.apply(raw.pick("eeg"), "dssp"), "0 MEG channels"),
        (lambda raw: offline.fit(raw, "sss").apply(raw.pick("mag")), "are missing"),
    ],
)
def test_misuse_is_explained(sample, call, message):
    with pytest.raises(RtmegError, match=message):
        call(sample)


def test_another_head_position_than_the_sensors_files_is_pointed_out(sample, sample_path, caplog):
    config = {"input": {"sensors": sample_path}, "streams": {"out": {"method": "ssp"}}}
    offline.process(sample, config)
    assert "head position" not in caplog.text
    sample.info["dev_head_t"]["trans"][0, 3] += 0.02
    offline.process(sample, config)
    assert "head position is 20 mm from" in caplog.text


@pytest.mark.parametrize("method", ["dssp", "tsss", "ssp"])
def test_an_operator_can_be_sent_to_another_process(sample, method):
    fitted = offline.fit(sample, method)
    sent = ForkingPickler.loads(ForkingPickler.dumps(fitted))
    np.testing.assert_array_equal(sent.apply(sample).get_data(), fitted.apply(sample).get_data())
