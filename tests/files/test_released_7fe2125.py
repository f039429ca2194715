"""Files that the release at commit 7fe2125 wrote, in `released/7fe2125`. Never write them anew.

That service took 1600 samples of seeded noise at 100 Hz. It trained a decoder on the first 1000,
recorded a protocol on the rest, and then saved three operators and the baseline.
"""

import contextlib
import json
import shutil

import mne
import numpy as np
import pytest
import pyxdf

from harness.live import FREE_PORTS, Sender, collect, joined, serving, unique
from rtmeg.cli import files
from rtmeg.cli.export import run_export
from rtmeg.features.baseline import read_baseline
from rtmeg.files.arrays import read_arrays
from tests.conftest import ROOT
from tests.scenes import relative

RELEASED = ROOT / "tests" / "files" / "released" / "7fe2125"
CODES = (np.arange(1600) % 40 == 5) * (1 + np.arange(1600) // 40 % 2)
SENT = np.column_stack([1e-13 * np.random.default_rng(1).normal(size=(1600, 32)), CODES])
STREAMS = ("roi", "alpha", "reward", "bci")


def recorded(name):
    streams = pyxdf.load_xdf(RELEASED / "run.xdf", dejitter_timestamps=False)[0]
    return next(each["time_series"] for each in streams if each["info"]["name"] == [name])


def read(path):
    return mne.io.read_raw_fif(path).get_data().T


def test_the_recording_exports_whole_and_its_run_is_reported_and_repeated(tmp_path):
    run_export(RELEASED / "run.xdf", tmp_path, False, False, False, None)
    np.testing.assert_allclose(read(tmp_path / "input_raw.fif"), SENT[1000:], rtol=1e-6)
    for name in STREAMS:
        np.testing.assert_allclose(read(tmp_path / f"{name}_raw.fif"), recorded(name), rtol=1e-6)
    assert len(json.loads((tmp_path / "events.json").read_text())) == len(recorded("events"))
    frames = np.loadtxt(tmp_path / "feedback_sent.tsv", skiprows=1)
    np.testing.assert_allclose(frames[:, 2:], recorded("feedback sent"))
    files.report(RELEASED / "run.xdf", tmp_path / "run.html", None, False, False, False)
    assert "<td>feedback</td>" in (tmp_path / "run.html").read_text("utf-8")
    again = tmp_path / "again"
    files.process(RELEASED / "service.toml", RELEASED / "run.xdf", again, False, False, True, False)
    assert relative(read(again / "alpha_raw.fif")[300:], recorded("alpha")[300:]) < 0.02


def test_every_value_of_the_operators_and_the_baseline_is_read():
    for name in ("roi", "alpha", "bci"):
        numbers, texts = read_arrays(RELEASED / f"{name}.npz", "name")
        with np.load(RELEASED / f"{name}.npz") as stored:
            assert {*numbers, *texts, "version"} == set(stored)
            for key, value in (numbers | texts).items():
                np.testing.assert_array_equal(value, stored[key])
    baseline = read_baseline(path := RELEASED / "baseline.json", "name")
    assert baseline.model_dump(mode="json") == json.loads(path.read_text())


def test_the_operators_and_the_baseline_give_what_they_gave(tmp_path):
    folder, name = shutil.copytree(RELEASED, tmp_path / "study"), unique()
    config = (folder / "service.toml").read_text().removesuffix(FREE_PORTS)
    labels, types = [*(f"S{n:02}" for n in range(32)), "STI"], ["mag"] * 32 + ["stim"]
    with (
        serving(folder, config.replace("released-2", name)) as service,
        contextlib.closing(Sender(name, labels, 100, types=types).wait()) as source,
    ):
        service.feed(source, SENT[1000:1200])
        for each in ("roi", "alpha", "bci"):
            assert service.post(f"streams/{each}/operator/load", name=each)["frozen"]
        service.post("streams/alpha/baseline/load", name="baseline")
        client = service.client(["alpha", "bci"])
        service.feed(source, SENT[1200:])
        for each, blocks in collect(client, 400, 2).items():
            assert joined(blocks)[200:] == pytest.approx(recorded(each)[400:], abs=0.02), each
