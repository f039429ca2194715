"""Each stream goes out as soon as it is computed."""

import contextlib
import json
import threading

import numpy as np
import pytest
import zmq

from harness.live import FREE_PORTS, Remote, collect, until
from rtmeg.config.loading import load_config
from rtmeg.live.service import Service
from tests.rig import Rig


@pytest.fixture
def live(tmp_path, stack):
    """The runtime of a service in this process, a remote for it, its source, and samples."""
    rig = Rig(tmp_path)
    (tmp_path / "service.toml").write_text(rig.config() + FREE_PORTS)
    running = stack.enter_context(Service(load_config(tmp_path / "service.toml"), tmp_path))
    service = stack.enter_context(contextlib.closing(Remote(running.url)))
    source = rig.source(
        [*rig.names, "STI", "ECG"], types=["mag"] * len(rig.names) + ["stim", "ecg"]
    )
    stack.callback(source.close)
    return running.runtime, service, source, np.pad(rig.signal, [(0, 0), (0, 2)])


def test_a_stream_does_not_wait_for_those_below_it(live, stack, monkeypatch):
    runtime, service, source, signal = live
    client, received = service.client(["clean", "rois"]), threading.Event()
    stack.callback(received.set)
    stage = runtime.engine.stage("rois")
    process = stage.process
    monkeypatch.setattr(stage, "process", lambda block: received.wait() and process(block))
    source.send(signal[:1])
    assert client.receive().stream == "clean"
    received.set()
    assert client.receive().stream == "rois"


def test_the_input_goes_out_before_the_streams_and_each_message_once(live, stack):
    runtime, _, source, signal = live
    socket = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    socket.rcvtimeo = 40_000
    socket.connect(runtime.outputs.publisher.address)
    socket.subscribe("")
    assert socket.recv_multipart()[0] == b"meta/"
    source.send(signal[:1000], speed=1)  # at this pace, the block loop polls
    order, seq, count = ["raw", "triggers", "auxiliary", "clean", "rois"], 0, 0
    while count < 1000:
        for name in order:
            while (frames := socket.recv_multipart())[0] == b"meta/":
                pass
            header = json.loads(frames[1])
            assert frames[0] == f"{name}/".encode()
            assert (header["seq"], header["first_sample"], header["lost"]) == (seq, count, 0)
        seq, count = seq + 1, count + len(frames[2]) // 8
    assert count == 1000


def test_after_a_stage_has_failed_every_stream_shows_the_gap_and_counts_on(live, monkeypatch):
    runtime, service, source, signal = live
    client = service.client(["clean", "rois"])
    with monkeypatch.context() as patched:
        patched.setattr(runtime.engine.stage("rois"), "process", lambda block: 1 / 0)
        source.send(signal[:1])
        first = client.receive()
        until(lambda: runtime.counters.connections == 2)
    assert (first.stream, runtime.counters.dropped) == ("clean", 1)
    source.wait().send(signal[1:2])
    after = collect(client, 1, 2)
    for name, earlier in (("clean", 1), ("rois", 0)):
        (block,) = after[name]
        assert "gap" in block.flags
        assert block.seq == block.first_sample == earlier
