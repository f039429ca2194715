"""The files that rtmeg writes, and MNE's next steps on them."""

import datetime

import mne
import numpy as np
import pytest
import scipy

from harness.live import rtmeg
from rtmeg import offline
from rtmeg.core.annotations import Annotation
from rtmeg.files.atomic import Staging
from rtmeg.files.fif import FifContent
from rtmeg.simulation.scene import ORIGIN, Scene, helmet, scalp_array
from tests.rig import simulated
from tests.scenes import DSSP, HEAD, forward, relative, vendor_recording


@pytest.fixture
def written(tmp_path):
    """The stream `out` of these, once it has been through a file."""

    def write(raw, whole=False, head=HEAD, input=None, **streams):
        config = {"head": head, "input": input or {}, "streams": streams}
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}_raw.fif"
        offline.process(raw, config, whole=whole)["out"].save(path)
        return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True)

    return write


@pytest.fixture
def empty_room(data):
    path = data / "neuromag" / "erm_maxfilter" / "test_move_anon_erm_raw.fif"
    return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True)


def rank(raw):
    return sum(mne.compute_rank(raw.copy().pick("meg"), "info").values())


@pytest.mark.parametrize("way", ["process", "apply"])
def test_the_sss_record_is_mnes(sample, written, way, tmp_path):
    mne.preprocessing.maxwell_filter(sample, ORIGIN).save(tmp_path / "theirs_raw.fif")
    theirs = mne.io.read_raw_fif(tmp_path / "theirs_raw.fif")
    if way == "apply":
        ours = offline.apply(sample, "sss", head=HEAD, regularize=True)
    else:
        ours = written(sample, True, out={"method": "sss", "regularize": True})
    records = (each.info["proc_history"][0]["max_info"]["sss_info"] for each in (ours, theirs))
    np.testing.assert_equal(*records)
    assert rank(ours) == rank(theirs) < 80
    assert ours.info["bads"] == theirs.info["bads"]
    assert [p["desc"] for p in ours.info["projs"]] == [p["desc"] for p in theirs.info["projs"]]
    with pytest.raises(RuntimeError, match="already been applied"):
        mne.preprocessing.maxwell_filter(ours, ORIGIN)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "sss", "int_order": 6},
        {"method": "tsss"},
        {"method": "exsss", "radius_mm": 50, "weights": "sharp"},
        {"method": "ssp"},
    ],
)
def test_the_headers_rank_is_the_datas(sample, written, keys):
    out = written(sample, out=keys)
    good = out.copy().pick("meg", exclude="bads")
    scale = np.where(np.array(good.get_channel_types()) == "mag", 100, 1)[:, None]
    values = np.linalg.svd(np.diff(good.get_data() * scale), compute_uv=False)
    assert rank(out) == np.sum(values > 1e-5 * values[0])
    assert bool(out.info["proc_history"] and out.info["proc_history"][0]["max_info"]["max_st"]) == (
        keys["method"] == "tsss"
    )
    assert relative(out.copy().apply_proj().get_data(), out.get_data()) < 1e-5


def test_maxshield_and_the_vendors_corrections(empty_room, written, data):
    folder = data / "neuromag" / "erm_maxfilter"
    files = {"calibration": folder / "sss_cal_3053.dat", "cross_talk": folder / "ct_sparse.fif"}
    head = {"origin_mm": [0, 13, -6]}
    cleaned = written(empty_room, head=head, out=DSSP)
    assert cleaned.info["maxshield"] and cleaned.info["dev_head_t"] is None
    mne.preprocessing.maxwell_filter(cleaned, (0, 0.013, -0.006), coord_frame="meg")
    out = written(cleaned, head=head, out={"method": "sss", **files})
    first, second, *earlier = out.info["proc_history"]
    assert len(earlier) == len(empty_room.info["proc_history"])
    assert not out.info.get("maxshield") and out.info["dev_head_t"] is None
    assert first["max_info"]["sss_cal"] and first["max_info"]["sss_ctc"]
    assert first["max_info"]["sss_info"]["frame"] == mne.io.constants.FIFF.FIFFV_COORD_DEVICE
    assert second["creator"].endswith("dssp")


def test_earlier_history_stays(sample, written):
    out = written(
        mne.preprocessing.maxwell_filter(sample), out={"method": "filter", "notch_hz": 60}
    )
    assert rank(out) == 71 and out.info["proc_history"][0]["creator"].startswith("mne-python")


def test_hfc_leaves_projectors_that_give_mne_the_right_lead_field(written):
    scene = Scene(scalp_array(), 1)
    raw = scene.raw(scene.noise())
    raw.info["bads"] = raw.ch_names[:2]
    out = written(raw, out={"method": "hfc", "order": 2})
    assert rank(out) == 64 - 2 - 8 and all(each["active"] for each in out.info["projs"])
    again = scene.raw(raw.get_data().T)
    again.info["bads"] = out.info["bads"]
    with again.info._unlock():
        again.info["projs"] = [mne.Projection(**{**p, "active": False}) for p in out.info["projs"]]
    assert relative(again.apply_proj().get_data(), out.get_data()) < 1e-5


def test_a_sensors_file_lends_its_geometry_and_nothing_else(sample, written, tmp_path):
    other = sample.copy().filter(None, 30, method="iir").apply_proj().set_meas_date(0)
    other.info["subject_info"] = {"his_id": "other"}
    other.save(tmp_path / "sensors_raw.fif")
    sample.info["subject_info"] = {"his_id": "own"}
    out = written(sample, input={"sensors": tmp_path / "sensors_raw.fif"}, out=DSSP)
    for key in ("subject_info", "meas_date", "lowpass"):
        assert out.info[key] == sample.info[key]
    assert not any(each["active"] for each in out.info["projs"])


def test_ctfs_references_follow_the_filters_so_that_the_grade_can_change(data, written):
    raw = vendor_recording(data, "ctf")[1]
    streams = {
        "first": {"method": "filter", "highpass_hz": 5},
        "thin": {"method": "decimate", "factor": 2, "from": "first"},
        "out": {"method": "filter", "lowpass_hz": 40, "from": "thin"},
    }
    out = written(raw, **streams)
    assert out.get_channel_types() == ["mag"] * 274 + ["ref_meg"] * 29
    assert [out.info[key] for key in ("highpass", "lowpass", "sfreq")] == [5, 40, 240]
    leads = (forward(each.info, [[0, 0.02, 0.08]])["sol"]["data"] for each in (out, raw))
    assert relative(*leads) < 1e-6
    expected = written(raw.apply_gradient_compensation(0), **streams).get_data("mag")
    assert relative(out.apply_gradient_compensation(0).get_data("mag"), expected) < 1e-4


def test_a_whole_file_holds_every_channel_as_its_header_says(sample, written):
    sample["STI 014", :] = 0
    sample["STI 014", 101] = 7
    same = written(sample, True, out=DSSP)
    others = [name for name in sample.ch_names if not name.startswith("MEG")]
    np.testing.assert_allclose(same.get_data(others), sample.get_data(others), rtol=1e-6)
    assert same.ch_names == sample.ch_names and same.info["bads"] == sample.info["bads"]
    assert same.get_montage() == sample.get_montage() and same.first_samp == sample.first_samp

    slow = {"method": "filter", "lowpass_hz": 20}
    out = written(sample, True, slow=slow, out={"method": "decimate", "factor": 3, "from": "slow"})
    assert mne.find_events(out, "STI 014").tolist() == [[out.first_samp + 34, 0, 7]]
    freqs, power = scipy.signal.welch(out.get_data("eeg"), out.info["sfreq"], nperseg=50)
    assert power[:, freqs > 40].mean() < 1e-3 * power[:, freqs < 15].mean()


def test_process_keeps_the_eeg_beside_its_streams_and_anonymizes(sample, tmp_path, caplog):
    sample.info["subject_info"] = {"last_name": "Surname", "birthday": datetime.date(1970, 1, 2)}
    sample.save(path := tmp_path / "in_raw.fif")
    (config := tmp_path / "c.toml").write_text("[streams.out]\nmethod = 'ssp'")
    done = rtmeg("process", config, path, "--out", tmp_path / "out", "--anonymize")
    assert not done.returncode, done.stderr
    rest = mne.io.read_raw_fif(tmp_path / "out" / "auxiliary_raw.fif")
    np.testing.assert_allclose(rest.get_data("eeg"), sample.get_data("eeg"), rtol=1e-6)
    assert rest.info["bads"] == ["EEG 053"]
    for each in (tmp_path / "out" / f"{name}_raw.fif" for name in ("out", "triggers", "auxiliary")):
        assert b"Surname" not in each.read_bytes()
        assert mne.io.read_info(each)["meas_date"].year == 2000
    offline.process(sample, config)
    assert "No stream holds EEG 001" in caplog.text


def test_epochs_reject_artifact_and_invalid_samples_but_not_a_cue_called_invalid(written):
    scene = Scene(helmet("ctf151"), 6, seed=7)
    x = scene.background() + scene.noise() + scene.pulses(90, (2, 6))
    x[4000:4100] = np.nan
    cues = mne.Annotations([0.05, 1.2, 1.9, 3.9, 5.2], 0, ["a", "invalid", "b", "c", "d"])
    raw = scene.raw(x).set_annotations(cues)

    def kept(out):
        events, ids = mne.events_from_annotations(
            out, dict(zip(cues.description, range(5), strict=True))
        )
        epochs = mne.Epochs(out, events, tmin=0, tmax=0.4, baseline=None, preload=True)
        return {text for text, code in ids.items() if code in epochs.events[:, 2]}

    out = written(raw.copy().set_annotations(cues[[0, 2, 3, 4]]), out=DSSP)
    assert kept(out) == {"d"}
    assert {"warming_up", "interference_onset", "invalid"} <= set(out.annotations.description)
    raw = scene.raw(simulated()[1][:2000]).set_annotations(cues[:2])
    assert kept(offline.clean(raw, {"head": HEAD})) == {"a", "invalid"}


def test_any_text_survives_or_is_replaced_with_a_warning(tmp_path):
    names = ["Atemgürtel", "Atemguertel", "呼吸", "a:b", "a name that is longer than fifteen: é"]
    texts = ["α-cue", "alpha-cue", "", "{COLON}", "a:b", "Übung", "左", "右", "a\0", " x\n", "😀"]
    info = mne.create_info(names, 100.0)
    info["bads"] = names[::3]
    marks = [Annotation(0.1 * n, 0, text, (names[0],)) for n, text in enumerate(texts)]
    content = FifContent(info, lambda a, b: np.zeros((b - a, 5)), 200, marks)
    with Staging() as staging:
        first, second = content.save(staging, tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert raw.ch_names[:4] == ["Atemguertel-2", "Atemguertel", "U+547CU+5438", "a:b"]
    assert raw.info["bads"] == ["Atemguertel-2", "a:b"]
    read = list(raw.annotations)
    assert [each["extras"].get("original", each["description"]) for each in read] == texts
    assert len(set(raw.annotations.description)) == len(texts)
    assert {each["ch_names"] for each in read} == {("Atemguertel-2",)}
    assert "'Atemgürtel' is 'Atemguertel-2'" in first and "'α-cue' is 'alpha-cue-2'" in second


def test_a_sensors_file_in_another_spelling_or_with_fewer_channels(data, tmp_path, caplog):
    raw = vendor_recording(data, "ctf")[1]
    raw.copy().drop_channels(raw.copy().pick("mag").ch_names[0]).save(tmp_path / "s_raw.fif")
    raw.rename_channels(lambda name: name.replace("-2908", "-4408"))
    config = {"input": {"sensors": tmp_path / "s_raw.fif"}, "streams": {"out": DSSP}}
    for out in (offline.process(raw, config, whole=True)["out"], offline.clean(raw, config)):
        assert out.get_channel_types() == raw.get_channel_types()
        np.testing.assert_array_equal(out.get_data("ref_meg"), raw.get_data("ref_meg"))
        assert raw.copy().pick("mag").ch_names[0] in out.info["bads"]
    assert "input.sensors lacks MLC11-4408" in caplog.text


def test_a_second_sss_states_no_more_rank_than_the_first_left(sample, written):
    assert (
        rank(
            written(
                sample, low={"method": "sss", "int_order": 6}, out={"method": "sss", "from": "low"}
            )
        )
        == 48
    )


def test_an_interpolated_channel_leaves_maxwell_filter_possible(sample, written):
    out = written(sample.pick("meg").interpolate_bads(), out=DSSP)
    assert rank(mne.preprocessing.maxwell_filter(out)) < 80


def test_a_header_with_odd_dates_can_be_anonymized(data, tmp_path):
    raw = vendor_recording(data, "ctf")[1]
    with Staging() as staging:
        content = FifContent(raw.info, lambda a, b: raw.get_data()[:, a:b].T, 10)
        content.save(staging, tmp_path / "a_raw.fif", True)
    assert mne.io.read_info(tmp_path / "a_raw.fif")["meas_date"].year == 2000
