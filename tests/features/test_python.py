"""A lab's own function: its values, its faults, and who may name it."""

import json
import pickle
import sys
import textwrap
from dataclasses import replace

import mne
import numpy as np
import psutil
import pytest
from sklearn.linear_model import LogisticRegression

from harness.live import Sender, collect, joined, rtmeg, serving, unique, until
from rtmeg import RtmegError, offline
from rtmeg.batch.export import Export
from rtmeg.batch.process import Run
from rtmeg.config.loading import as_json, parse_config, patch_config
from rtmeg.core.block import GAP, Layout, SampleBlock
from rtmeg.core.stage import Context
from rtmeg.features.python import process
from rtmeg.features.python.stage import FunctionStage
from rtmeg.files.recording import of_raw

SIGNAL = 1e-13 * np.random.default_rng(0).standard_normal((1000, 3))
RAW = mne.io.RawArray(SIGNAL.T, mne.create_info(["a", "b", "c"], 1000, "mag"), verbose="error")
SWING = "def f(window, sfreq):\n    return window.max(0) - window.min(0)\n"
FAULTY = """\
import os, sys, time
calls = 0
def f(window, sfreq):
    global calls
    calls += 1
    if calls == 4 and not os.path.exists("once"):
        open("once", "w").close()
        {}
    return window[-1]
"""


def config_for(folder, code, **keys):
    (folder / "mine.py").write_text(textwrap.dedent(code))
    stream = {"method": "python", "function": f"{folder}/mine.py:f", "window_s": 0.2, "step_s": 0.1}
    return {"streams": {"mine": stream | keys, "other": {"method": "filter", "lowpass_hz": 40}}}


def flagged(raw, flag):
    found = (a for a in raw.annotations if a["description"] == flag)
    return [(round(a["onset"], 3), round(a["duration"], 3)) for a in found]


def swings(signal, window=200, step=100):
    ends = np.arange(len(signal)) // step * step
    return np.array(
        [
            np.ptp(signal[end - window : end], axis=0) if end >= window else 0 * signal[0]
            for end in ends
        ]
    )


def children(parent=None):
    found = (parent or psutil.Process()).children()
    return [
        each
        for each in found
        if each.status() != psutil.STATUS_ZOMBIE and "child.py" in " ".join(each.cmdline())
    ]


@pytest.mark.parametrize("step", [100, 7, 333])
def test_each_sample_holds_the_value_of_the_last_window_before_it(tmp_path, step):
    out = offline.process(RAW, config_for(tmp_path, SWING, step_s=step / 1000))["mine"]
    assert out.ch_names == RAW.ch_names and out.info["sfreq"] == 1000
    np.testing.assert_array_equal(out.get_data().T, swings(SIGNAL, 200, step))
    ((start, seconds),) = flagged(out, "warming_up")
    assert start == 0 and out.get_data()[:, round(1000 * seconds) :].all()
    until(lambda: not children())


@pytest.mark.parametrize(
    ("result", "keys", "names"),
    [
        ("window.sum()", {}, ["f"]),
        ("[1, True]", {}, ["f1", "f2"]),
        ("window[-1:]", {"channels": ["x", "y", "z"]}, ["x", "y", "z"]),
    ],
)
def test_a_trial_counts_the_channels_unless_they_are_named(tmp_path, result, keys, names):
    code = f"def f(window, sfreq):\n    print('no harm')\n    return {result}"
    out = offline.process(RAW, config_for(tmp_path, code, **keys))["mine"]
    assert out.ch_names == names and not flagged(out, "invalid")


def test_a_function_along_the_wrong_axis_is_told_so(tmp_path, caplog):
    out = offline.process(RAW, config_for(tmp_path, "def f(x, sfreq):\n    return x.std(1)"))
    assert out["mine"].ch_names == RAW.ch_names and flagged(out["mine"], "invalid")
    assert "the window is (samples, channels)" in caplog.text


def test_the_trial_leaves_no_state_behind(tmp_path):
    code = "seen = []\ndef f(window, sfreq):\n    seen.append(sfreq)\n    return sum(seen)"
    out = offline.process(RAW, config_for(tmp_path, code))["mine"].get_data()[0]
    assert out[200::100].tolist() == [1000.0 * n for n in range(1, 9)]


def test_a_scikit_learn_model_and_a_module_are_found_beside_the_file(tmp_path):
    features = np.random.default_rng(1).standard_normal((40, 3))
    model = LogisticRegression().fit(features, features[:, 0] > 0)
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(model))
    (tmp_path / "helpers.py").write_text("def features(window):\n    return 1e13 * window[-1:]")
    code = """
    import pathlib, pickle, helpers
    MODEL = pickle.loads(pathlib.Path("model.pkl").read_bytes())
    def f(window, sfreq):
        return MODEL.predict_proba(helpers.features(window))
    """
    out = offline.process(RAW, config_for(tmp_path, code))["mine"].get_data().T
    np.testing.assert_allclose(out[200::100], model.predict_proba(1e13 * SIGNAL[199:-1:100]))


@pytest.mark.parametrize(
    ("fault", "line", "words"),
    [
        ("1 / 0", 8, "ZeroDivisionError: division by zero"),
        ("__import__('json').loads('')", 8, "JSONDecodeError"),
        ("return window[-1] * float('nan')", 8, "the function returned NaN or infinity"),
        ("return [1e300] * 3", 8, "the function returned NaN or infinity"),
        ("return window", 8, "the function returned the shape (200, 3), and not (3,)"),
        ("return", 8, "TypeError: the function returned NoneType"),
        ("sys.exit(1)", 8, "SystemExit"),
        ("os._exit(7)", 3, "its process ended with the code 7"),
        ("time.sleep(1000)", 8, "it hung and was stopped"),
        ("sum(range(10**12))", 3, "it hung and was stopped"),  # no other thread gets a turn
    ],
)
def test_a_fault_flags_its_own_step_and_names_its_line(
    tmp_path, caplog, monkeypatch, fault, line, words
):
    if "hung" in words:
        monkeypatch.setattr(process, "HUNG_S", 1.5)
    out = offline.process(RAW, config_for(tmp_path, FAULTY.format(fault)))
    assert flagged(out["mine"], "invalid") == [(0.5, 0.1)] and not flagged(out["other"], "invalid")
    expected = SIGNAL[[199, 299, 399, 399, 599, 699, 799, 899]]
    np.testing.assert_array_equal(out["mine"].get_data().T[200::100], expected)
    assert f"Stream 'mine': mine.py, line {line}: {words}" in caplog.text
    assert "1 so far, the last after 0.5 s" in caplog.text


@pytest.mark.parametrize("fault", ["raise ValueError('no')", "__import__('os')._exit(1)"])
def test_a_function_that_never_works_flags_everything_and_stops_nothing(tmp_path, caplog, fault):
    out = offline.process(RAW, config_for(tmp_path, f"def f(window, sfreq):\n    {fault}"))
    assert flagged(out["mine"], "invalid") == [(0.2, 0.8)] and out["other"].n_times == 1000
    assert "mine.py, line" in caplog.text and "8 so far" in caplog.text


def test_on_a_recording_a_slow_function_is_awaited_and_reported(tmp_path, caplog):
    code = "import time\n" + SWING.replace("return", "time.sleep(0.03)\n    return")
    out = offline.process(RAW.copy().crop(0, 0.299), config_for(tmp_path, code, step_s=0.02))[
        "mine"
    ]
    np.testing.assert_array_equal(out.get_data().T, swings(SIGNAL[:300], 200, 20))
    assert "Live, it cannot keep up" in caplog.text


@pytest.mark.parametrize(
    ("code", "function", "words"),
    [
        ("x = 1\ndef f(:", None, "mine.py, line 2: SyntaxError"),
        ("\nimport not_there", None, "mine.py, line 2: ModuleNotFoundError"),
        ("def g(): pass", None, "has no function 'f'"),
        ("import os; os._exit(3)", None, "ended with the code 3"),
        ("", "other.py:f", "does not exist"),
        ("", "os:system", "must name a file and a function"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_refused_at_the_start(tmp_path, code, function, words):
    with pytest.raises(RtmegError, match=words) as caught:
        offline.process(
            RAW, config_for(tmp_path, code, **{"function": function} if function else {})
        )
    assert caught.value.field == "streams.mine.function"
    until(lambda: not children())


def test_live_and_in_any_blocks_it_gives_the_same_with_gaps_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "LEAST_PATIENCE_S", 100)
    settings = parse_config(config_for(tmp_path, SWING)).streams["mine"]
    source = Layout("source", ("a", "b", "c"), ("misc",) * 3, ("T",) * 3, 1000.0)
    stage, out = FunctionStage(settings, Context(source, None, live=True)), []
    for rows in np.split(np.arange(1000), [1, 50, 455, 456, 900]):
        block = SampleBlock(SIGNAL[rows], rows / 1000, frozenset([GAP] * int(rows[0] == 455)))
        out.append(stage.process(block))
    until(stage._call.done.is_set)
    out = [*filter(None, out), *iter(stage.flush, None)]
    stage.close()
    np.testing.assert_array_equal(np.vstack([b.data for b in out]), swings(SIGNAL))
    assert [b.timestamps[0] for b in out if GAP in b.flags] == [0.455]
    assert all("warming_up" in b.flags for b in out if 0.455 <= b.timestamps[0] < 0.655)


def test_no_patch_can_name_code(tmp_path):
    config = parse_config(config_for(tmp_path, SWING))
    own = {"method": "python", "function": "mine.py:f"}
    for streams in (
        {"new": own},
        {"other": own},
        {"mine": {"FUNCTION": "mine.py:g", "function": None}},
    ):
        with pytest.raises(RtmegError, match="only the config file"):
            patch_config(config, {"streams": streams}, tmp_path)
    changed = patch_config(config, {"streams": {"mine": own | {"step_s": 0.5}}}, tmp_path)
    assert changed.streams["mine"].step_s == 0.5


def test_no_recording_can_name_code(tmp_path, stack):
    named = parse_config(config_for(tmp_path, "open('ran', 'w').close()\n" + SWING))
    own = named.without(["mine"])
    events = [
        {"event": "config", "sample": at, "config": as_json(c)}
        for at, c in ((0, own), (100, named))
    ]
    stack.callback((run := Run(own, replace(of_raw(RAW), events=events))).close)
    run.run(lambda done: None)
    assert "only the config file" in run.replay.warnings[0]
    assert not (tmp_path / "ran").exists()


LIVE = """
[input]
lsl = '{}'
[record]
start = true
streams = ["mine"]
[streams.other]
method = "filter"
lowpass_hz = 40
[streams.mine]
method = "python"
function = "mine.py:f"
window_s = 0.2
"""
STUCK = """\
import os
open("ran", "w").close()
def f(window, sfreq):
    while os.path.exists("stuck"): pass
    return window.max(0) - window.min(0)
"""


def test_while_a_function_is_stuck_only_its_stream_is_flagged(tmp_path, stack):
    (tmp_path / "mine.py").write_text(STUCK)
    with serving(tmp_path, LIVE.format(name := unique())) as service:
        source = Sender(name, ["a", "b", "c"]).wait()
        clients = {name: service.client(name) for name in ("mine", "other")}
        (tmp_path / "stuck").touch()
        source.send(SIGNAL, speed=1)
        other = collect(clients["other"], 1000)["other"]
        service.warned("mine.py, line 4: the function gave no value within 0.15 s")
        assert not any("invalid" in block.flags for block in other)
        reply = service.http.patch(
            "/v1/config", json={"streams": {"mine": {"function": "mine.py:g"}}}
        )
        assert (reply.status_code, reply.json()["field"]) == (422, "streams.mine.function")
        (tmp_path / "stuck").unlink()
        for _ in range(2):
            source.send(SIGNAL, speed=1)
        mine = collect(clients["mine"], 3000)["mine"]
        sound = np.concatenate([[not block.flags] * len(block.data) for block in mine])
        assert not sound[:1000].any() and sound[1000:].any()
        expected = swings(np.vstack([SIGNAL] * 3).astype("f4"))
        np.testing.assert_allclose(joined(mine)[sound], expected[sound], rtol=1e-6)
        assert service.status()["streams"]["mine"]["failed_steps"] >= 8
        (first,) = children(parent := psutil.Process(service.process.child.pid))
        service.patch(streams={"mine": {"step_s": 0.2}})
        until(lambda: len(now := children(parent)) == 1 and now != [first])
    (tmp_path / "ran").unlink()
    (recording,) = (tmp_path / "recordings").iterdir()
    stack.callback((export := Export(recording)).close)
    assert export.content("mine", False).n_samples == 3000
    assert "mine.py:f" in json.dumps(export._file.events) and not (tmp_path / "ran").exists()
    assert rtmeg("report", recording).returncode == 0 and not (tmp_path / "ran").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, only a thread can notice it")
def test_the_process_never_outlives_a_service_that_is_killed(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def f(w, s):\n    open('ran', 'w').close()\n    sum(range(10**12))"
    )
    with serving(tmp_path, LIVE.format(name := unique()) + 'channels = "x"') as service:
        Sender(name, ["a", "b", "c"]).wait().send(SIGNAL)
        until((tmp_path / "ran").exists)
        (child,) = children(psutil.Process(service.process.child.pid))
        service.process.child.kill()
        until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
