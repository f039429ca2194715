"""Files that the release at commit 3bca8ea wrote, in `released/`. Never write them anew.

That service recorded 600 samples of seeded noise at 100 Hz, with a marker at sample 300, a baseline
from 250 to 400, a change of the config at 400 and a gap of one second before 500.
"""

import json
import shutil
import tomllib

import mne
import numpy as np
import pytest
import pyxdf

from harness.live import rtmeg
from rtmeg.config.loading import as_json, load_config
from rtmeg.files.formats import open_recording
from tests.conftest import ROOT

RELEASED = ROOT / "tests" / "files" / "released"
SENT = np.column_stack(
    [
        1e-13 * np.random.default_rng(0).normal(size=(600, 32)),
        (np.arange(600) % 100 == 50) * 5,
        np.arange(600),
    ]
).astype("f4")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "study")


def recorded(name):
    streams = pyxdf.load_xdf(RELEASED / "recording.xdf", dejitter_timestamps=False)[0]
    return next(each["time_series"] for each in streams if each["info"]["name"] == [name])


def test_the_config_keeps_every_value():
    def compare(written, read):
        for key, value in written.items():
            if isinstance(value, dict):
                compare(value, read[key])
            elif key not in ("sensors", "folder"):
                assert read[key] == value, key

    config = load_config(RELEASED / "service.toml")
    compare(tomllib.loads((RELEASED / "service.toml").read_text()), as_json(config))
    assert (config.input.sensors, config.record.folder) == (RELEASED / "sensors.csv", RELEASED)


def test_the_recording_opens_and_exports_whole(folder):
    with open_recording(folder / "recording.xdf") as recording:
        np.testing.assert_array_equal(recording.read(0, recording.n_samples), SENT)
    assert not rtmeg("export", folder / "recording.xdf", "--out", folder).returncode
    raw = mne.io.read_raw_fif(folder / "input_raw.fif")
    np.testing.assert_allclose(raw.get_data().T, SENT * np.r_[np.ones(33), 1e-6], rtol=1e-6)
    assert raw.info["bads"] == ["S31"] and raw.get_channel_types()[-2:] == ["stim", "ecg"]
    onsets = dict(zip(raw.annotations.description, raw.annotations.onset, strict=True))
    assert [onsets[text] for text in ("cue", "gap", "BAD_gap")] == pytest.approx([3, 5, 5])
    assert onsets["rtmeg/config"] == pytest.approx(4, abs=0.1)
    for name in ("rois", "alpha"):
        exported = mne.io.read_raw_fif(folder / f"{name}_raw.fif").get_data().T
        np.testing.assert_allclose(exported, recorded(name), rtol=1e-6)
    assert len(json.loads((folder / "events.json").read_text())) == len(recorded("events"))
    assert not rtmeg("report", folder / "recording.xdf").returncode


def test_the_baseline_gives_the_scores_that_it_gave(folder):
    config = folder / "service.toml"
    config.write_text(config.read_text().replace("zscore", "baseline = 'baseline.json'\nzscore"))
    done = rtmeg("process", config, folder / "recording.xdf", "--out", folder)
    assert "Repeated 1 of the operator's actions" in done.stdout, done.stderr
    scores = mne.io.read_raw_fif(folder / "alpha_raw.fif").get_data()[0, 400:500]
    assert np.corrcoef(scores, recorded("alpha")[400:500, 0])[0, 1] > 0.95
    assert abs(scores - recorded("alpha")[400:500, 0]).mean() < 0.5


def test_the_baseline_is_not_taken_for_one_of_an_envelope(folder):
    config = folder / "service.toml"
    text = config.read_text().replace("zscore", "baseline = 'baseline.json'\nzscore")
    config.write_text(text.replace('"power"', '"envelope"'))
    done = rtmeg("process", config, folder / "recording.xdf", "--out", folder)
    assert "this baseline is of power" in done.stderr
