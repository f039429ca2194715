import contextlib
import json
import sys

import mne
import numpy as np
import psutil
import pytest
import pyxdf

from harness.live import Process, collect, joined, rtmeg, serving, unique, until
from rtmeg import RtmegError, offline
from rtmeg.core.description import Description
from rtmeg.files.formats import open_recording
from rtmeg.files.xdf_writer import XdfWriter
from rtmeg.outputs.outlet import Outlet
from tests.rig import CONFIG, Rig
from tests.scenes import relative, vendor_recording


def load(path):
    streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    return {stream["info"]["name"][0]: stream for stream in streams}


@pytest.mark.slow
def test_a_recording_holds_everything_and_opens_everywhere(tmp_path, stack):
    rig, markers = Rig(tmp_path), Outlet.for_markers(cues := unique())
    x = np.column_stack([rig.signal, np.arange(8000) % 1000 == 0, np.arange(8000)])[:3000].astype(
        "f4"
    )
    x[1500, 3] = np.nan
    service = stack.enter_context(
        serving(
            tmp_path, rig.config(f"markers = '{cues}'", CONFIG + "[record]\nstreams = ['rois']")
        )
    )
    source = rig.source([*rig.names, "STI", "ECG"], types=["meg"] * 151 + ["trigger", "ecg"])
    stack.callback(source.close)
    client, marks = service.client("rois"), service.client("markers")
    until(markers.has_consumers)
    path = service.post("recording/start", name="run")["path"]
    assert service.http.post("/v1/recording/start").status_code == 409
    stamps = source.send(x[:2000])
    published = collect(client, 2000)["rois"]
    markers.mark("cue", stamps[700])
    marks.receive()
    service.patch(streams={"clean": {"threshold": 0.8}})
    source.next_time += 1
    stamps = np.concatenate([stamps, source.send(x[2000:])])
    published += collect(client, 1000)["rois"]
    assert service.post("recording/stop")["samples"] == 3000
    assert service.post("recording/start", name="run")["path"].endswith("run-2.xdf")

    streams = load(path)
    np.testing.assert_array_equal(
        np.hstack([streams[n]["time_series"] for n in ("raw", "triggers", "auxiliary")]), x
    )
    np.testing.assert_array_equal(streams["rois"]["time_series"], joined(published))
    np.testing.assert_allclose(streams["raw"]["time_stamps"], stamps, rtol=0, atol=1e-6)
    events = [json.loads(row[0]) for row in streams["events"]["time_series"]]
    assert [
        e["config"]["streams"]["clean"]["threshold"] for e in events if e["event"] == "config"
    ] == [0.5, 0.8]
    assert {"event": "flags", "stream": "raw", "flags": ["gap"], "lost": 1000} in events

    assert rtmeg("export", path, "--out", tmp_path / "fif").returncode == 0
    exported = mne.io.read_raw_fif(tmp_path / "fif" / "input_raw.fif")
    np.testing.assert_allclose(exported.get_data().T, x, rtol=1e-6)
    assert exported.get_channel_types()[-3:] == ["mag", "stim", "ecg"]
    np.testing.assert_allclose(
        exported.info["dev_head_t"]["trans"],
        rig.scene.sensors.info["dev_head_t"]["trans"],
        atol=1e-6,
    )
    notes = dict(zip(exported.annotations.description, exported.annotations.onset, strict=True))
    assert (notes["cue"], notes["gap"]) == pytest.approx((0.7, 2.0), abs=1e-4)
    assert (
        "warming_up"
        in mne.io.read_raw_fif(tmp_path / "fif" / "rois_raw.fif").annotations.description
    )

    (tmp_path / "bare.toml").write_text(CONFIG)
    assert (
        rtmeg(
            "process", tmp_path / "bare.toml", path, "--out", tmp_path / "again", "--no-replay"
        ).returncode
        == 0
    )
    again = mne.io.read_raw_fif(tmp_path / "again" / "clean_raw.fif")
    expected = offline.process(exported, tmp_path / "bare.toml")["clean"]
    assert relative(again.get_data(), expected.get_data()) < 1e-3
    assert "gap" in again.annotations.description

    source.close()
    replayed = service.client("raw")
    stack.enter_context(Process("replay", path, "--name", rig.name, "--wait"))
    np.testing.assert_array_equal(joined(collect(replayed, 500)["raw"])[:500], x[:500, :151])


@pytest.mark.slow
def test_ctf_references_and_compensation_survive_recording_and_export(data, tmp_path, stack):
    (path, raw), name = vendor_recording(data, "ctf"), unique()
    service = stack.enter_context(
        serving(tmp_path, f"[input]\nlsl = '{name}'\n[record]\nstart = true")
    )
    stack.enter_context(Process("replay", path, "--name", name, "--wait"))
    service.until(lambda status: status["input"]["processed"] == raw.n_times)
    assert (
        rtmeg("export", service.post("recording/stop")["path"], "--out", tmp_path).returncode == 0
    )
    exported = mne.io.read_raw_fif(tmp_path / "input_raw.fif", preload=True)
    ours, theirs = (r.apply_gradient_compensation(0).get_data("mag") for r in (exported, raw))
    assert relative(ours, theirs) < 1e-5


def test_a_changed_input_continues_in_a_new_file(tmp_path):
    rig = Rig(tmp_path)
    with serving(tmp_path, rig.config(rest="[record]\nstart = true")) as service:
        for number, sfreq in enumerate([1000.0, 1000.0, 500.0], 1):
            with contextlib.closing(rig.source(sfreq=sfreq)) as source:
                source.send(rig.signal[:100])
                service.until(lambda status, n=number: status["input"]["processed"] == 100 * n)
    files = [load(path)["raw"] for path in (tmp_path / "recordings").iterdir()]
    assert {(f["info"]["nominal_srate"][0], len(f["time_stamps"])) for f in files} == {
        ("1000.0", 200),
        ("500.0", 100),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files with prlimit")
def test_a_full_disk_ends_the_recording_but_not_the_stream(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config(rest="")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        psutil.Process(service.process.child.pid).rlimit(
            psutil.RLIMIT_FSIZE, (1_500_000, 1_500_000)
        )
        client, path = service.client("raw"), service.post("recording/start")["path"]
        source.send(rig.signal[:4000], speed=2)
        status = service.until(lambda status: status["recording"]["error"])
        assert not status["recording"]["active"]
        assert status["recording"]["error"] in status["warnings"]
        source.send(rig.signal[4000:4100])
        assert len(joined(collect(client, 4100)["raw"])) == 4100
    kept = load(path)["raw"]["time_series"]
    assert len(kept) == status["recording"]["samples"] > 500
    np.testing.assert_array_equal(kept, rig.signal[: len(kept)].astype("f4"))


def test_a_killed_service_leaves_a_recording_that_opens(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config(rest="[record]\nstart = true")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        source.send(rig.signal[:2000], speed=1)
        status = service.until(lambda status: status["recording"]["samples"] > 1000)
        service.process.child.kill()
        service.process.child.wait()
    path = tmp_path / status["recording"]["path"]
    kept = load(path)["raw"]["time_series"]
    assert len(kept) >= status["recording"]["samples"]
    np.testing.assert_array_equal(kept, rig.signal[: len(kept)].astype("f4"))
    path.write_bytes(path.read_bytes()[:-5000])  # as if the kill had come in mid-write
    with open_recording(path) as recording:
        assert recording.n_samples > 500
        np.testing.assert_array_equal(
            recording.read(0, recording.n_samples), kept[: recording.n_samples]
        )


def test_labrecorder_files_read_as_in_pyxdf(data):
    path = data / "xdf" / "clock_resets.xdf"
    expected = load(path)["BioSemi"]
    with open_recording(path) as recording:
        np.testing.assert_array_equal(
            recording.read(0, recording.n_samples), expected["time_series"]
        )
        assert len(recording.annotations) > 100
    with open_recording(data / "xdf" / "empty_streams.xdf") as recording:
        assert recording.n_samples == 10


def test_a_recording_from_a_newer_release_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("rtmeg.files.xdf_writer.FORMAT_VERSION", 99)
    with contextlib.closing(XdfWriter(tmp_path / "new.xdf")) as writer:
        writer.track(Description("raw", 100.0, ("a",), ("mag",), ("T",)), "MEG")
        writer.finish()
    with pytest.raises(RtmegError, match="newer rtmeg"), open_recording(tmp_path / "new.xdf"):
        pass


@pytest.mark.slow
def test_the_scanners_config_also_processes_its_recording(tmp_path):
    rig = Rig(tmp_path)
    raw = rig.scene.raw(rig.signal[:10])
    eeg = mne.io.RawArray(np.zeros((1, 10)), mne.create_info(["Cz"], 1000.0, "eeg"))
    raw.add_channels([eeg], force_update_info=True).reorder_channels(["Cz", *rig.names])
    raw.save(tmp_path / "sensors_raw.fif", overwrite=True)
    keys = f"match = 'order'\nunit = 'fT'\nbads = '{rig.names[4]}'"
    config = rig.config(keys, "[record]\nstart = true\n[streams.sss]\nmethod = 'sss'")
    described = {"types": ["eeg"] + ["mag"] * 151, "units": ["microvolts"] + ["none"] * 151}
    with (
        serving(tmp_path, config) as service,
        contextlib.closing(rig.source([""] * 152, **described)) as source,
    ):
        client = service.client("sss")
        source.send(np.column_stack([np.full(500, 50), 1e15 * rig.signal[:500]]))
        live = joined(collect(client, 500)["sss"])
        path = service.post("recording/stop")["path"]
    assert rtmeg("process", tmp_path / "service.toml", path, "--out", tmp_path).returncode == 0
    assert relative(mne.io.read_raw_fif(tmp_path / "sss_raw.fif").get_data().T, live) < 1e-4
    assert rtmeg("export", path, "--out", tmp_path).returncode == 0
    exported = mne.io.read_raw_fif(tmp_path / "input_raw.fif")
    np.testing.assert_allclose(exported.get_data("eeg"), 50e-6, rtol=1e-6)
    assert exported.info["bads"] == [rig.names[4]]
