"""One recorded neurofeedback run: processed again, exported, and shown to its reader."""

import contextlib
import json
import re
from types import SimpleNamespace

import mne
import mne_bids
import numpy as np
import pytest

from harness.live import collect, joined, rtmeg, serving, unique, until
from rtmeg.config.loading import as_json, difference, parse_config, patch_config
from rtmeg.outputs.outlet import Outlet
from tests.core.test_engine import EVERY, REGIONS
from tests.rig import CONFIG, Rig
from tests.scenes import relative

STREAMS = f"""{CONFIG}
[streams.alpha]
method = "power"
from = "rois"
band_hz = [8, 12]
zscore = true
[streams.slow]
method = "filter"
from = "clean"
lowpass_hz = 40
[record]
streams = ["slow", "alpha"]
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two recordings of one run, the second begun after the baseline and the freeze."""
    rig = Rig(folder := tmp_path_factory.mktemp("study"))
    x = np.column_stack([rig.signal, np.arange(8000) % 1000 == 0, 50 * np.sin(np.arange(8000))])
    cues = Outlet.for_markers(name := unique())
    described = {"types": ["mag"] * 151 + ["stim", "eeg"], "units": ["T"] * 151 + ["none", "uV"]}
    with (
        serving(folder, rig.config(f"markers = '{name}'", STREAMS)) as service,
        contextlib.closing(rig.source([*rig.names, "STI", "Atemgürtel"], **described)) as source,
    ):
        client, marks = service.client("alpha"), service.client("markers")
        until(cues.has_consumers)
        first = service.post("recording/start", name="sub-01 run 1: α")["path"]
        service.warned("it is 'sub-01 run 1_ α'")
        service.feed(source, x[:2000])
        service.post("streams/clean/refit")
        service.post("streams/alpha/baseline/start")
        service.feed(source, x[2000:4000])
        service.post("streams/alpha/baseline/stop")
        service.post("streams/rois/freeze")
        for number, text in enumerate(["α-cue", "", "{COLON}", "a\tb\nc"], 1):
            cues.mark(text, source.next_time - number / 2)
        collect(marks, 4)
        service.feed(source, x[4000:5000])
        service.patch(streams={"slow": {"lowpass_hz": 20}, "late": {"method": "sss"}})
        service.feed(source, x[5000:6000])
        service.post("recording/stop")
        second = service.post("recording/start")["path"]
        service.feed(source, np.vstack([x[6000:], x[:4999:-1]]))
        service.post("recording/stop")
        scores = joined(collect(client, 11_000)["alpha"])[:, 0]
    return SimpleNamespace(
        config=folder / "service.toml", first=first, second=second, scores=scores
    )


def ran(*words):
    done = rtmeg(*words)
    assert not done.returncode, done.stderr
    return done.stdout + done.stderr


def read(folder, name):
    return mne.io.read_raw_fif(folder / f"{name}_raw.fif")


@pytest.mark.slow
def test_process_gives_the_scores_that_the_participant_saw(study, tmp_path):
    assert "Repeated 5 of" in ran("process", study.config, study.first, "--out", tmp_path)
    scores = read(tmp_path, "alpha").get_data()[0]
    # Until the freeze, refits took effect at other times, and the average remembers that.
    assert not scores[:4000].any() and relative(scores[5000:], study.scores[5000:6000]) < 0.05
    parts = [read(tmp_path, name) for name in ("slow", "slow-2", "late")]
    assert [(each.first_samp, each.n_times, each.info["lowpass"]) for each in parts] == [
        (0, 5000, 40),
        (5000, 1000, 20),
        (5000, 1000, 500),
    ]
    ran("process", study.config, study.first, "--out", tmp_path / "plain", "--no-replay")
    assert not read(tmp_path / "plain", "alpha").get_data().any()


@pytest.mark.slow
def test_a_recording_holds_what_was_done_before_it_began(study, tmp_path):
    ran("process", study.config, study.second, "--out", tmp_path)
    scores = read(tmp_path, "alpha").get_data()[0]
    assert relative(scores[3000:], study.scores[9000:]) < 0.2  # once DSSP has learnt again
    assert read(tmp_path, "slow").info["lowpass"] == 20 and read(tmp_path, "late").n_times == 5000


@pytest.mark.slow
def test_other_settings_take_their_own_baseline_at_the_same_time(study, tmp_path):
    other = study.config.with_name("other.toml")
    other.write_text(study.config.read_text().replace("[8, 12]", "[18, 25]"))
    assert "warning: The recorded" not in ran("process", other, study.first, "--out", tmp_path)
    scores = read(tmp_path, "alpha").get_data()[0, 4000:]
    assert abs(scores.mean()) < 3 and 0.2 < scores.std() < 5


@pytest.mark.slow
def test_other_settings_cannot_use_what_was_done_before_the_recording(study, tmp_path):
    other = study.config.with_name("moved.toml")
    other.write_text(study.config.read_text().replace("[-40, 0, 80]", "[-30, 0, 80]"))
    said = ran("process", other, study.second, "--out", tmp_path)
    assert "frozen on data from before" in said and "z-scores may be off" in said


def test_any_recorded_config_can_be_reached_by_its_difference(tmp_path):
    streams = {method: keys | {"method": method} for method, keys in EVERY.items()}
    documents = [{}, {"regions": REGIONS, "streams": streams}]
    for change in ({"preset": "paper"}, {"method": "ssp"}, {"threshold": 0.7}):
        documents.append(
            {"regions": REGIONS, "streams": streams | {"dssp": streams["dssp"] | change}}
        )
    configs = [parse_config(each, tmp_path) for each in documents]
    for before in configs:
        for after in configs:
            patch = difference(as_json(before), as_json(after))
            assert as_json(patch_config(before, patch, tmp_path)) == as_json(after)


@pytest.mark.slow
def test_export_keeps_every_channel_and_text(study, tmp_path):
    said = ran("export", study.first, "--out", tmp_path, "--whole")
    assert "'Atemgürtel' is 'Atemguertel'" in said and "'α-cue' is 'alpha-cue'" in said
    given, slow, slower = (read(tmp_path, name) for name in ("input", "slow", "slow-2"))
    assert given.ch_names == slow.ch_names and given.info["meas_date"].year > 2025
    assert {"alpha-cue", "(empty)", "(COLON)", "rtmeg/freeze"} < set(given.annotations.description)
    assert (slow.info["lowpass"], slower.info["lowpass"]) == (40, 20)
    assert slow.info["proc_history"][0]["creator"].endswith("dssp")
    np.testing.assert_array_equal(slower.get_data("stim"), given.get_data("stim", 5000))
    assert given.get_data("eeg").std() == pytest.approx(50e-6 / np.sqrt(2), rel=0.01)
    assert slow.get_data("eeg", 500).std() < 0.01 * given.get_data("eeg").std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_export_adds_runs_to_a_bids_dataset(study, tmp_path):
    words = "--out", tmp_path, "--bids", "--subject", "sub-01", "--session", "a", "--task", "nf"
    ran("export", study.first, *words, "--run", "01", "--anonymize")
    ran("export", study.second, *words, "--run", "02")
    assert "exists" in rtmeg("export", study.second, *words, "--run", "01").stderr
    assert "only digits" in rtmeg("export", study.second, *words, "--run", "one").stderr
    assert "needs --task" in rtmeg("export", study.second, *words[:-2]).stderr
    place = mne_bids.BIDSPath("01", "a", "nf", run="01", root=tmp_path, datatype="meg")
    raw = mne_bids.read_raw_bids(place)
    assert (raw.n_times, raw.info["nchan"], raw.info["meas_date"].year) == (6000, 153, 2000)
    assert {"alpha-cue", "a b c", "STI/1"} < set(raw.annotations.description)
    assert mne_bids.read_raw_bids(place.update(run="02")).n_times == 5000
    derived = tmp_path / "derivatives" / "rtmeg" / "sub-01" / "ses-a" / "meg"
    assert mne.io.read_raw_fif(derived / "sub-01_ses-a_task-nf_run-01_proc-alpha_meg.fif")
    log = (derived / "sub-01_ses-a_task-nf_run-01_log.json").read_text()
    assert json.loads(log) and study.config.parent.name not in log and '"date"' not in log


@pytest.mark.slow
def test_the_report_tells_of_the_live_service(study, tmp_path):
    ran("report", study.first, "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.search(r"A block usually took \d+\.\d ms", page)
    assert "<td>4.0</td><td>Froze rois</td>" in page and "streams.slow.lowpass_hz" in page
    assert "<td>no_baseline (alpha)</td><td>1</td><td>4.00</td>" in page
