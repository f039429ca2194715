"""Each set-up in services/, run as its README says, on the simulated patient."""

import contextlib
import itertools
import os
import re
import shutil
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf
from scipy import signal

from harness.live import Process, connected, serving, unique
from rtmeg.outputs.player import Chunk, Player
from rtmeg.simulation.patient import BLOCK, Patient
from tests.conftest import ROOT

SEED = int(os.environ.get("RTMEG_TEST_SEED", "0"))


def copy_of(name, folder):
    ignore = shutil.ignore_patterns("recordings")
    return shutil.copytree(ROOT / "services" / name, folder / name, ignore=ignore)


def run_demo(name, folder, *options, streams):
    """The output of the one command, and the blocks that a second subscriber saw meanwhile."""
    setup, blocks = copy_of(name, folder), {stream: [] for stream in streams}
    with (setup / "service.toml").open("a") as file:
        file.write('[publish]\nzmq = "tcp://127.0.0.1:*"\n[control]\nport = 0\n')
    process = Process("demo", setup, "--no-browser", "--seed", SEED, *options)
    with connected(process) as remote:
        client = remote.client(streams)
        while True:
            try:
                block = client.receive(0.2)
                blocks[block.stream].append(block)
            except TimeoutError:
                if process.child.poll() is not None:
                    break
        assert process.child.returncode == 0
        return process.output, blocks


def by_sample(blocks, channel):
    """One channel, indexed by the number of the sample; NaN before the subscription."""
    values = np.full(blocks[-1].first_sample + len(blocks[-1].data), np.nan)
    for block in blocks:
        values[block.first_sample :][: len(block.data)] = block[channel]
    return values


def decibels(part, whole):
    return 10 * np.log10(np.mean(part**2) / np.mean(whole**2))


@pytest.mark.slow
def test_vns_artifact_is_in_the_recording_and_gone_from_the_clean_stream(tmp_path):
    options = "--speed", 3, "--on-s", 5, "--off-s", 7
    output, blocks = run_demo("vns-suppression", tmp_path, *options, streams=["auxiliary"])
    [path] = (tmp_path / "vns-suppression" / "recordings").iterdir()
    assert f"samples to {path}" in output
    recorded = pyxdf.load_xdf(path, synchronize_clocks=False, dejitter_timestamps=False)[0]
    streams = {stream["info"]["name"][0]: stream["time_series"] for stream in recorded}
    count = 34_000
    on = streams["auxiliary"][:count, 1] > 0
    assert np.count_nonzero(np.diff(on.astype(int)) > 0) >= 2
    stamps = next(s["time_stamps"] for s in recorded if s["info"]["name"] == ["raw"])
    seen = blocks["auxiliary"][100]
    first = seen.first_sample + round(1000 * (stamps[0] - seen.timestamps[0]))

    # The same patient without interference tells exactly what the artifact was.
    twin = Patient("twin", seed=SEED)
    twin.shielded = True
    mags = [index for index, kind in enumerate(twin.description.types) if kind == "mag"]
    chunks = itertools.islice(twin.chunks(), (first + count) // BLOCK + 1)
    quiet = np.vstack([chunk.samples[:, mags] for chunk in chunks])[first:][:count]
    raw, clean = (streams[name][:count, mags].astype(float) for name in ("raw", "clean"))
    artifact = raw - quiet

    # The band in which recordings are read.
    sos = signal.butter(2, [1, 70], "band", fs=1000, output="sos")
    artifact, brain, clean = (signal.sosfiltfilt(sos, x, axis=0) for x in (artifact, quiet, clean))
    later = on & (np.arange(count) > np.argmax(on) + 1000)  # the first burst has to be learnt
    before = decibels(artifact[later], brain[later])
    error = decibels((clean - brain)[later], artifact[later])
    rise = decibels(clean[later], brain[later])
    r = np.corrcoef(clean[later].ravel(), brain[later].ravel())[0, 1]
    print(
        f"Figures: artifact {before:+.1f} dB, error {error:.1f} dB, rise {rise:.2f} dB, r {r:.3f}"
    )
    assert before > 15
    assert error < -25
    assert abs(rise) < 1
    assert r > 0.9


@pytest.fixture(scope="module")
def feedback(tmp_path_factory):
    """One run, with the stimulator's first burst during the feedback."""
    folder, options = tmp_path_factory.mktemp("feedback"), ("--speed", 3, "--off-s", 55)
    output, blocks = run_demo("neurofeedback", folder, *options, streams=["theta", "auxiliary"])
    frames = re.findall(r"([\d.]+) s  \[(#*)\.*\]  z +(\S+)  (held)?", output)
    samples = np.array([round(1000 * float(frame[0])) - 1 for frame in frames])
    values = np.array([float(frame[2]) for frame in frames])
    assert samples[-1] - samples[0] > 39_000
    assert by_sample(blocks["auxiliary"], "stimulator")[samples].mean() > 0.1
    r = np.corrcoef(values, by_sample(blocks["auxiliary"], "deep_amplitude")[samples])[0, 1]
    print(f"Figures: r {r:.3f}")
    return SimpleNamespace(
        output=output, blocks=blocks, frames=frames, samples=samples, values=values, r=r
    )


@pytest.mark.slow
def test_feedback_follows_the_source(feedback):
    assert feedback.r >= 0.8


@pytest.mark.slow
def test_the_bar_shows_the_published_score_and_is_held_while_flagged(feedback):
    blocks, frames = feedback.blocks, feedback.frames
    samples, values = feedback.samples, feedback.values
    bars = [len(frame[1]) for frame in frames]
    np.testing.assert_allclose(bars, 5 * (np.clip(values, -3, 5) + 3), atol=0.55)
    reported = float(re.search(r"r = (\S+)", feedback.output)[1])
    assert reported == pytest.approx(feedback.r, abs=0.05)
    assert feedback.r > 0.4, "the bar has nothing to do with the source"

    expected, last = {}, 0.0
    for block in blocks["theta"]:
        last = last if block.flags else block["deep"][-1]
        expected[block.first_sample + len(block.data) - 1] = last, bool(block.flags)
    wanted, flagged = np.array([expected[sample] for sample in samples]).T
    assert [bool(frame[3]) for frame in frames] == flagged.astype(bool).tolist()
    np.testing.assert_allclose(values, wanted, atol=0.0051)
    published = by_sample(blocks["theta"], "deep")[samples]
    assert abs(published - values)[flagged > 0].max() > 0.1, "nothing had to be held"


@pytest.mark.slow
def test_classifier_reaches_85_percent_with_the_stimulator_on(tmp_path):
    options = "--speed", 5, "--off-s", 0
    output, blocks = run_demo("bci", tmp_path, *options, streams=["markers", "auxiliary"])
    assert all(block["stimulator"].all() for block in blocks["auxiliary"])
    online = re.findall(r"online +\d+  cue (\w+) +predicted (\w+)", output)
    cues, guesses = np.array(online).T
    assert len(online) == 20
    assert output.rindex("training") < output.index("online")
    assert " ".join(cues) in " ".join(block.labels[0] for block in blocks["markers"])
    assert 8 <= np.sum(cues == "left") <= 12
    print(f"Figures: accuracy {np.mean(cues == guesses):.2f}")
    assert np.mean(cues == guesses) >= 0.85
    assert f"{np.sum(cues == guesses)} of 20" in output


@contextlib.contextmanager
def scanner(name):
    """The simulated patient without the channels that give the truth away."""
    patient, stop = Patient(name, seed=SEED), threading.Event()
    whole = patient.description
    cut = {key: getattr(whole, key)[:-2] for key in ("labels", "types", "units")}
    player = Player(replace(whole, **cut), markers=True)
    chunks = (Chunk(chunk.samples[:, :-2].copy(), chunk.markers) for chunk in patient.chunks())
    thread = threading.Thread(target=player.play, args=[chunks, stop, 4])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize(
    ("name", "options", "result"),
    [
        ("vns-suppression", ["--seconds", 2], r"Recorded \d+ samples"),
        ("neurofeedback", ["--rest-s", 3, "--seconds", 2], r"\]  z +[+-]\d"),
        ("bci", ["--train", 1, "--test", 1], r"Accuracy on unseen trials: \d of 1"),
    ],
)
@pytest.mark.slow
def test_clients_run_beside_serve_without_the_truth(tmp_path, name, options, result):
    setup, source = ROOT / "services" / name, unique()
    config = (setup / "service.toml").read_text("utf-8")
    assert 'lsl = "rtmeg-simulator"' in config
    with scanner(source), serving(tmp_path, config.replace("rtmeg-simulator", source)) as remote:
        arguments = setup / "client.py", remote.address, remote.url, *options
        with Process(*arguments, program=[sys.executable]) as client:
            assert client.child.wait(120) == 0
            assert re.search(result, client.output)
            assert "simulated" not in client.output
        assert remote.http.get("/v1/streams").json()["auxiliary"]["channels"] == []
