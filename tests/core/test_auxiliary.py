"""Streams on EEG, EOG and EMG, and inputs without sensor positions."""

import mne
import numpy as np
import pytest
import scipy.signal

from harness.live import Sender, collect, joined, rtmeg, serving, unique
from rtmeg import RtmegError, offline
from tests.rig import Rig
from tests.scenes import relative

NOISE = np.random.default_rng(0).standard_normal((4, 2000))
LOW = {"method": "filter", "lowpass_hz": 40}
STREAMS = """
[streams.emg]
method = "formula"
channels = { bipolar = "auxiliary.EMG1 - auxiliary.EMG2" }
[streams.smooth]
method = "filter"
from = "auxiliary"
lowpass_hz = 40
"""


def low_passed(data):
    sos = scipy.signal.butter(4, 40, fs=1000, output="sos")
    return scipy.signal.sosfilt(sos, data - data[:, :1]) + data[:, :1]


def recording(types, data=NOISE):
    info = mne.create_info([f"c{n}" for n in range(len(types))], 1000, types)
    scale = np.array([1e-13 if kind in ("mag", "grad") else 1e-5 for kind in types])
    return mne.io.RawArray(scale[:, None] * data[: len(types)], info)


def test_a_filter_on_a_real_recordings_eeg_equals_scipy_beside_dssp(sample):
    out = offline.process(
        sample, {"streams": {"eeg": LOW | {"from": "auxiliary"}, "clean": {"method": "dssp"}}}
    )
    own, sfreq = sample.copy().pick(["eeg", "eog"]), sample.info["sfreq"]
    assert out["eeg"].ch_names == own.ch_names
    assert out["eeg"].get_channel_types() == own.get_channel_types()
    sos, data = scipy.signal.butter(4, 40, fs=sfreq, output="sos"), own.get_data()
    expected = scipy.signal.sosfilt(sos, data - data[:, :1]) + data[:, :1]
    assert relative(out["eeg"].get_data(), expected) < 1e-9


@pytest.mark.parametrize(
    ("types", "source", "rows"),
    [
        (["mag"] * 4, "raw", slice(4)),
        (["mag"], "raw", slice(1)),
        (["grad", "mag", "eeg", "emg"], "auxiliary", slice(2, 4)),
        (["eeg"] * 4, "auxiliary", slice(4)),
    ],
)
def test_nothing_temporal_needs_positions(types, source, rows, caplog):
    band = {"from": source, "band_hz": [8, 12]}
    streams = {"low": LOW | {"from": source}} | {
        name: band | {"method": name} for name in ("power", "envelope", "phase")
    }
    out = offline.process(raw := recording(types), {"streams": streams}, whole=True)
    assert (
        relative(
            out["low"].get_data()[-len(raw.ch_names[rows]) :], low_passed(raw.get_data()[rows])
        )
        < 1e-9
    )
    assert all(
        out[name].get_data()[:, 1000:].std(1).all() for name in ("power", "envelope", "phase")
    )
    assert "origin" not in caplog.text and "position" not in caplog.text


@pytest.mark.parametrize(
    ("types", "config", "words"),
    [
        (
            ["mag"] * 4,
            {"streams": {"x": {"method": "dssp"}}},
            "input.sensors: there is no position for c0",
        ),
        (["mag"] * 4, {"streams": {"x": LOW}, "head": {"tracking": "chpi"}}, "no position"),
        (
            ["mag"] * 4,
            {"streams": {"x": LOW | {"from": "auxiliary"}}},
            "x.from: .* auxiliary is empty",
        ),
        (["eeg"] * 4, {"streams": {"x": LOW}}, 'x.from: .* no MEG channels.* Read "auxiliary"'),
    ],
)
def test_what_an_input_lacks_is_named(types, config, words):
    with pytest.raises(RtmegError, match=words):
        offline.process(recording(types), config)


def test_nan_in_an_electrode_is_flagged_and_leaves_the_filter_sound(caplog):
    (data := NOISE.copy())[1, 500:520] = np.nan
    out = offline.process(
        recording(["eeg"] * 4, data), {"streams": {"x": LOW | {"from": "auxiliary"}}}
    )["x"]
    assert relative(out.get_data()[:, 1000:], low_passed(1e-5 * NOISE)[:, 1000:]) < 1e-9
    assert [a["onset"] for a in out.annotations if a["description"] == "invalid"] == [0.5]
    assert "NaN or infinity in c1" in caplog.text


def test_a_decoder_learns_from_the_eeg_channels_that_a_formula_picks():
    rng, cues = np.random.default_rng(1), 500 + 600 * np.arange(40)
    data, classes = rng.standard_normal((4, 25000)), np.arange(40) % 2
    for cue, each in zip(cues, classes, strict=True):
        data[each, cue : cue + 500] *= 3
    raw = recording(["eeg", "eeg", "eeg", "emg"], data).set_annotations(
        mne.Annotations(cues / 1000, 0, classes.astype(str))
    )
    decoder = {"method": "decoder", "band_hz": [20, 100], "classes": ["0", "1"], "trials": 10}
    decoder |= {"start_s": 0.1, "stop_s": 0.5, "components": 2}
    streams = {
        "eeg": {
            "method": "formula",
            "from": "auxiliary",
            "channels": {c: c for c in ("c0", "c1", "c2")},
        },
        "picked": decoder | {"from": "eeg"},
        "all": decoder | {"from": "auxiliary"},
    }
    out = offline.process(raw, {"streams": streams})
    for name in ("picked", "all"):
        assert np.array_equal(out[name].get_data()[:, cues[30:] + 490].argmax(0), classes[30:])


@pytest.mark.slow
def test_live_electrodes_are_read_in_volts_and_followed_when_they_change(tmp_path):
    rig = Rig(tmp_path)
    with serving(tmp_path, rig.config(rest=STREAMS)) as service:
        checked = rtmeg("check", tmp_path / "service.toml")
        assert "were not checked: emg, smooth" in checked.stdout
        for names, unit in (["EMG1", "EMG2"], "microvolts"), (["EOG", "EMG2", "EMG1"], "-6"):
            count, before = len(names), service.status()["input"]["connections"]
            types, units = ["mag"] * 151 + ["emg"] * count, ["T"] * 151 + [unit] * count
            source = rig.source([*rig.names, *names], types=types, units=units)
            service.until(lambda status, before=before: status["input"]["connections"] > before)
            client = service.client("emg")
            source.send(np.hstack([rig.signal[:200], NOISE[:count, :200].T]))
            expected = 1e-6 * (NOISE[names.index("EMG1")] - NOISE[names.index("EMG2")])[:200]
            assert relative(joined(collect(client, 200)["emg"])[:, 0], expected) < 1e-6
            described = client.describe()["emg"]
            assert (described["units"], described["sources"]) == (["V"], ["auxiliary"])
            source.close()


@pytest.mark.parametrize("meg", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_stream_without_geometry_is_served_recorded_and_processed_again(tmp_path, meg):
    name, labels = unique(), ["M1", "M2", "EMG1", "EMG2"][2 - meg :]
    config = (
        f"[input]\nlsl = '{name}'\n[record]\nstart = true\nstreams = ['emg', 'smooth']\n{STREAMS}"
    )
    with serving(tmp_path, config) as service:
        source = Sender(
            name, labels, types=[""] * meg + ["emg"] * 2, units=["fT"] * meg + ["uV"] * 2
        ).wait()
        client = service.client("smooth")
        source.send(100 * NOISE[: meg + 2].T)
        live = joined(collect(client, 2000)["smooth"]).T
        assert relative(live, low_passed(1e-4 * NOISE[meg : meg + 2])) < 1e-6
        reply = service.http.patch("/v1/config", json={"streams": {"clean": {"method": "dssp"}}})
        assert (reply.status_code, reply.json()["field"]) == (422, "input.sensors")
        assert service.http.get("/v1/sensors").json()["names"] == []
        service.patch(streams={"power": {"method": "power", "from": "emg", "band_hz": [20, 200]}})
        service.until(lambda status: status["recording"]["samples"] == 2000)
        assert "The config is valid" in rtmeg("check", tmp_path / "service.toml").stdout
    (recorded,) = (tmp_path / "recordings").iterdir()
    for words in (["process", tmp_path / "service.toml", recorded], ["export", recorded]):
        result = rtmeg(*words, "--out", tmp_path / words[0])
        assert result.returncode == 0, result.stderr
        assert (
            relative(mne.io.read_raw(tmp_path / words[0] / "smooth_raw.fif").get_data(), live)
            < 1e-6
        )
    result = rtmeg("report", recorded)
    assert result.returncode == 0, result.stderr


def test_init_writes_a_config_for_electrodes_alone_and_a_missing_file_stops_it_at_once(tmp_path):
    recording(["eeg"] * 4).save(tmp_path / "eeg_raw.fif")
    assert rtmeg("init", "eeg_raw.fif", cwd=tmp_path).returncode == 0
    config = tmp_path / "service.toml"
    assert offline.process(recording(["eeg"] * 4), config)["alpha"].get_data()[:, -1].all()
    mine = "[streams.x]\nmethod = 'python'\nfrom = 'auxiliary'\nfunction = 'lost.py:f'\n"
    config.write_text(config.read_text() + mine)
    assert "lost.py does not exist" in rtmeg("check", config).stderr
