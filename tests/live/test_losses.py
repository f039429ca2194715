"""Nothing holds up the block path, and nothing is lost in silence."""

import contextlib
import re
import signal
import sys
import threading
import tracemalloc

import numpy as np
import psutil
import pylsl
import pytest
import pyxdf

from harness.live import (
    FREE_PORTS,
    Process,
    Remote,
    Sender,
    collect,
    connected,
    full_pipe,
    joined,
    n_samples,
    rtmeg,
    serving,
    unique,
    until,
)
from rtmeg import RtmegError
from rtmeg.config.loading import load_config
from rtmeg.core.block import SampleBlock
from rtmeg.core.engine.stepper import Stepper
from rtmeg.geometry.table import read_table
from rtmeg.inputs import lsl
from rtmeg.inputs.rate import RateMeter, rate_warning
from rtmeg.live.service import Service
from rtmeg.outputs import outlet, recorder
from tests.rig import Rig
from tests.scenes import DSSP, engine_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and pipes")
SLOW_DISK = """
import os, pathlib, time
from rtmeg.cli import main
def fsync(descriptor):
    while not pathlib.Path("free").exists():
        time.sleep(0.02)
os.fsync = fsync
main()
"""


def in_process(stack, folder, config):
    (folder / "service.toml").write_text(config + "\n" + FREE_PORTS)
    running = stack.enter_context(Service(load_config(folder / "service.toml"), folder))
    return running, stack.enter_context(contextlib.closing(Remote(running.url)))


def test_blocks_flow_while_a_search_an_outlet_or_a_file_takes_for_ever(
    tmp_path, stack, monkeypatch
):
    rig, release, held = Rig(tmp_path), threading.Event(), set()
    _, service = in_process(stack, tmp_path, rig.config())
    source, client = stack.enter_context(contextlib.closing(rig.source())), service.client("rois")
    stack.callback(release.set)
    source.send(rig.signal[:100])
    collect(client, 100)

    def hold(owner, name):
        original = getattr(owner, name)

        def slow(*arguments, **options):
            held.add(owner)
            release.wait()
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, slow)

    for pair in ((lsl, "_visible"), (outlet, "describe"), (recorder, "XdfWriter")):
        hold(*pair)
    requests = [
        threading.Thread(target=service.patch, kwargs={"publish": {"lsl": ["rois"]}}),
        threading.Thread(target=service.post, args=["recording/start"]),
    ]
    for request in requests:
        request.start()
    until(lambda: len(held) == 3)
    source.send(rig.signal[100:200])
    assert "gap" in collect(client, 100)["rois"][0].flags
    release.set()
    for request in requests:
        request.join()
    assert service.status()["recording"]["active"]


@pytest.mark.parametrize("busy", [False, True])
def test_a_senders_last_samples_are_delivered_or_counted(tmp_path, stack, monkeypatch, busy):
    rig, inlets, original = Rig(tmp_path), [], pylsl.StreamInlet
    monkeypatch.setattr(
        pylsl, "StreamInlet", lambda *a, **k: inlets.append(original(*a, **k)) or inlets[-1]
    )
    running, service = in_process(stack, tmp_path, rig.config(rest=""))
    source, client, counters = rig.source(), service.client("raw"), running.runtime.counters
    source.send(rig.signal[:100])
    collect(client, 100)
    service.until(lambda status: status["state"] == "stalled")
    with running.runtime.lock:  # the block path stops at the next sample
        source.send(rig.signal[100:101])
        until(lambda: counters.received == 101)
        source.send(rig.signal[101:300], speed=np.inf)
        until(lambda: inlets[-1].samples_available() == 199)  # or the outlet may not have sent them
        if busy:
            source.close()
            until(lambda: inlets[-1].samples_available() == 200)  # liblsl's mark of the end
    source.close()
    status = service.warned("was lost")
    counts = status["input"]
    assert counts["received"] == 300 and (not busy or counts["dropped"] == 199)
    assert any("dropped" in each for each in status["warnings"]) == (counts["dropped"] > 0)
    kept = joined(collect(client, counts["processed"] - 100)["raw"])
    np.testing.assert_array_equal(kept, rig.signal[100:][: len(kept)].astype("f4"))


@posix
def test_a_blocked_console_holds_nothing_up(tmp_path, stack):
    rig = Rig(tmp_path)
    x = rig.signal[:5000].copy()
    x[1000:, 6] = 0
    service = stack.enter_context(
        serving(tmp_path, rig.config(), stderr=stack.enter_context(full_pipe()))
    )
    with contextlib.closing(rig.source()) as source:
        client = service.client("clean")
        source.send(x)
        service.until(lambda status: status["bad_channels"])
        collect(client, 5000)
    with contextlib.closing(rig.source()) as source:
        source.send(x[:100])
        collect(client, 100)
    service.process.child.send_signal(signal.SIGINT)
    assert service.process.child.wait(30) == 0


@posix
@pytest.mark.parametrize("end", ["patient", "impatient", "request"])
@pytest.mark.slow
def test_a_slow_disk_gets_every_sample_or_the_loss_is_stated(tmp_path, stack, end):
    rig = Rig(tmp_path)
    (tmp_path / "service.toml").write_text(rig.config(rest="[record]\nstart = true\n") + FREE_PORTS)
    process = Process(
        "serve", "service.toml", program=[sys.executable, "-c", SLOW_DISK], cwd=tmp_path
    )
    service = stack.enter_context(connected(process))
    stack.enter_context(contextlib.closing(source := rig.source()))
    source.send(rig.signal[:4000], speed=8)
    service.until(lambda status: status["input"]["processed"] == 4000)
    path = tmp_path / service.warned("disk is slow")["recording"]["path"]
    if end == "request":
        (request := threading.Thread(target=service.post, args=["recording/stop"])).start()
        service.until(lambda status: not status["recording"]["active"])
        assert request.is_alive()
        (tmp_path / "free").touch()
        request.join()
    else:
        process.child.send_signal(signal.SIGINT)
        process.expect(r"Finishing .* samples wait for the disk")
        process.child.send_signal(signal.SIGINT) if end == "impatient" else (
            tmp_path / "free"
        ).touch()
        assert process.child.wait(30) == (end == "impatient")
    kept = sum(
        len(each["time_stamps"])
        for each in pyxdf.load_xdf(path)[0]
        if each["info"]["name"] == ["raw"]
    )
    if end == "impatient":
        assert f"lacks the last {4000 - kept} of its 4000 samples" in process.output
    else:
        assert kept == 4000
        assert end == "request" or "with 4000 samples" in process.output


def test_a_marker_program_that_restarts_beside_its_old_outlet_is_read(tmp_path, stack):
    rig, name = Rig(tmp_path), unique()
    service = stack.enter_context(serving(tmp_path, rig.config(f"markers = '{name}'", "")))
    client, senders = service.client("markers"), []
    for text in ("old", "new"):
        senders.append(Sender(name, ["cue"], 0, format="string").wait())
        stack.callback(senders[-1].close)
        senders[-1].outlet.push_sample([text])
        assert client.receive().labels == (text,)
    service.warned(f"2 marker streams are named '{name}'")
    senders[0].close()
    service.until(lambda status: not any("marker streams" in each for each in status["warnings"]))


@pytest.mark.parametrize("command", ["serve", "check"])
def test_a_marker_stream_that_is_listed_twice_is_refused(tmp_path, command):
    (tmp_path / "service.toml").write_text(Rig(tmp_path).config("markers = ['a', 'b', 'a']", ""))
    assert "input.markers: 'a' is listed twice" in rtmeg(command, tmp_path / "service.toml").stderr


@pytest.mark.parametrize("clue", ["timestamps", pytest.param("arrivals", marks=pytest.mark.slow)])
def test_a_wrong_rate_is_measured_live_and_in_the_recording(tmp_path, stack, clue):
    rig = Rig(tmp_path)
    config = rig.config(
        rest="[record]\nstart = true\n[streams.low]\nmethod = 'filter'\nlowpass_hz = 40"
    )
    service = stack.enter_context(serving(tmp_path, config))
    stack.enter_context(contextlib.closing(source := rig.source()))
    if clue == "arrivals":
        source.send(np.tile(rig.signal, (2, 1))[:12_000], speed=0.93)
    else:
        source.sfreq = 930
        source.send(np.tile(rig.signal, (2, 1)), speed=8)
    pattern = r"states 1000 Hz, but has about 9[23]\d samples"
    service.until(lambda status: re.search(pattern, str(status["warnings"])))
    service.process.expect(r"states 1000 Hz")
    if clue == "timestamps":
        path = tmp_path / service.post("recording/stop")["path"]
        for command in (("process", tmp_path / "service.toml"), ("export",)):
            assert re.search(pattern, rtmeg(*command, path, "--out", tmp_path / command[0]).stderr)


@pytest.mark.parametrize("block", [10, 1000])
def test_jitter_gaps_and_drift_are_no_wrong_rate(block):
    rng = np.random.default_rng(0)
    stamps = np.arange(3_600_000) / 1000.3 + rng.exponential(0.02, 3_600_000 // block).repeat(block)
    stamps += np.cumsum(rng.random(len(stamps)) < 2e-5)
    assert rate_warning("a", 1000, stamps) is None
    assert "states 930 Hz" in rate_warning("a", 930, stamps[:40_000])


@pytest.mark.parametrize(
    ("sfreq", "block"), [(1001.6, 1000), (1000, 900), (1200, 1000), (1000, 29)]
)
@pytest.mark.parametrize("share", [1, 0.93])
def test_long_blocks_that_come_in_pieces_give_the_true_rate(sfreq, block, share):
    meter, found = RateMeter(sfreq), []
    arrivals = np.arange(40_000 // block) * block / (share * sfreq)
    for arrival in arrivals:
        for index, piece in enumerate(np.array_split(np.arange(block), 4)):
            meter.add(len(piece), arrival + index * 1e-4)
            found.append(meter.warning("a"))
    found.append(rate_warning("a", sfreq, arrivals.repeat(block)))
    expected = f"about {share * sfreq:.0f} samples"
    assert not any(found) if share == 1 else expected in found[-1] and expected in found[-2]


def test_memory_does_not_grow_with_the_window_or_the_interval(tmp_path):
    rig, peaks = Rig(tmp_path), []
    engine = engine_for(
        rig.scene.sensors.info, {"clean": DSSP}, refit={"window_s": 600, "interval_s": 600}
    )
    stepper = Stepper(engine)
    tracemalloc.start()
    for _ in range(20):
        for part in np.split(rig.signal, 16):
            stepper.step(SampleBlock(part.copy(), np.zeros(len(part))))
        peaks.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(peaks[8:]) - max(peaks[:8]) < 10e6  # each round brings 10 MB
    assert engine.tree.queues["raw"].window.count > 155_000


def test_a_table_that_is_too_long_is_refused_without_reading_the_rest(tmp_path):
    rows = "".join(f"s{i},{i},0,0,0,0,1\n" for i in range(2049))
    (tmp_path / "long.csv").write_text(f"name,x,y,z,ox,oy,oz\n{rows}damaged")
    (tmp_path / "wide.csv").write_text("x" * 785_000)
    for name, message in (("long.csv", "more than 2048 sensors"), ("wide.csv", "lines too long")):
        with pytest.raises(RtmegError, match=message):
            read_table(tmp_path / name)


def test_a_rate_beyond_the_limit_is_refused_before_any_queue_is_made(tmp_path, stack):
    rig = Rig(tmp_path)
    service = stack.enter_context(serving(tmp_path, rig.config(rest="")))
    header = pylsl.StreamInfo(rig.name, "MEG", 151, 500_000, "float32", rig.name)
    sender = pylsl.StreamOutlet(header, max_buffered=1)
    service.until(lambda status: "rate of 500000 Hz" in status["message"])
    assert psutil.Process(service.process.child.pid).memory_info().rss < 400e6
    assert not sender.have_consumers()


@pytest.mark.slow
def test_the_latest_block_is_new_after_the_queues_have_overflowed(tmp_path, stack):
    rig = Rig(tmp_path)
    service = stack.enter_context(serving(tmp_path, rig.config("screen = false", "")))
    stack.enter_context(contextlib.closing(source := rig.source()))
    latest, quick = service.client("raw", latest=True), service.client("raw")
    source.send(rig.signal[:10])
    total = n_samples(collect(quick, 10)["raw"])
    seen = len((first := latest.receive()).data) + first.missed
    for _ in range(16):
        for part in np.split(rig.signal, 400):
            source.send(part, 20, speed=np.inf)
            total += n_samples(collect(quick, len(part))["raw"])
    stop = threading.Event()

    def send():
        while not stop.is_set():
            source.send(rig.signal[:100], speed=1)

    (thread := threading.Thread(target=send)).start()
    block = latest.receive()
    stop.set()
    thread.join()
    assert block.first_sample >= total - 20
    count = service.until(lambda status: status["state"] == "stalled")["input"]["processed"]
    collect(quick, count - total)
    assert seen + block.missed == block.first_sample and "stale" not in block.flags
    for part in np.split(rig.signal[:1500], 1500):  # it overflows again, and the input ends
        source.send(part, speed=np.inf)
        quick.receive()
    assert "stale" in latest.receive().flags


def test_names_that_are_devices_on_windows_are_refused(tmp_path, stack):
    service = stack.enter_context(serving(tmp_path, Rig(tmp_path).config(rest="")))
    for name in ("con", "NUL.xdf", "com1"):
        reply = service.http.post("/v1/recording/start", json={"name": name})
        assert reply.status_code == 422 and "device on Windows" in reply.text
    assert service.post("recording/start", name="control")["path"].endswith("control.xdf")
