"""What goes wrong with a FieldTrip buffer while the service reads it."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from harness.live import collect, joined, serving, until
from rtmeg import clock
from rtmeg.core.description import Description
from rtmeg.inputs.fieldtrip import protocol
from rtmeg.inputs.fieldtrip.bridges import NeuromagBridge
from rtmeg.inputs.fieldtrip.protocol import BufferHeader, Event
from tests.inputs.buffers import ReferenceServer
from tests.rig import simulated

FLOAT = protocol.TYPES.index("f4")


class Watched(ReferenceServer):
    """It notes the commands, and passes its replies with samples through `spoil` once."""

    def __init__(self, *arguments):
        self.commands, self.spoil = set(), None
        super().__init__(*arguments)

    def reply(self, command, numbers, order):
        self.commands.add(command)
        reply = super().reply(command, numbers, order)
        if command == protocol.GET_DAT and (spoil := self.spoil):
            self.spoil = None
            return spoil(reply)
        return reply


@pytest.fixture(scope="module")
def buffer(tmp_path_factory):
    """A service, and the port on which one buffer after another serves it."""
    with contextlib.closing(ReferenceServer(0)) as first:
        port = first.port
    config = f"[input]\nfieldtrip = '127.0.0.1:{port}'\nscreen = false"
    with serving(tmp_path_factory.mktemp("buffer"), config) as service:
        yield service, port


@pytest.fixture
def live(buffer, stack):
    """That service on a new measurement, from which it has read 100 samples."""
    (service, port), (scene, signal) = buffer, simulated()
    service.until(lambda status: "no FieldTrip buffer" in status["message"])
    server = stack.enter_context(contextlib.closing(Watched(port, 2)))
    service.until(lambda status: "no header yet" in status["message"])
    server.header = NeuromagBridge(Description.of_info("", scene.sensors.info)).header
    server.begin(server.header)
    client = stack.enter_context(service.client("raw"))
    server.put(signal[:100])
    np.testing.assert_array_equal(joined(collect(client, 100)["raw"]), signal[:100].astype("f4"))
    yield service, server, client, signal.astype("f4")
    assert server.commands <= {0x201, 0x202, 0x203, 0x402}, "rtmeg only reads"


def hang_up(reply):
    raise ConnectionResetError


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda reply: reply[:-100], "did not answer in time"),
        (lambda reply: protocol.message(0x204, reply[8:-100]), "fewer values than"),
        (lambda reply: reply[:4] + b"\xff" * 4, "oversized reply"),
        (lambda reply: b"HTTP/1.1 400 Bad Request", "not a FieldTrip buffer's"),
        (hang_up, "the server has ended"),
    ],
)
def test_a_bad_reply_is_reported_and_costs_no_sample(live, spoil, words):
    service, server, client, signal = live
    server.spoil = spoil
    server.put(signal[100:300])
    blocks = collect(client, 200)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[100:300])
    assert "gap" in blocks[0].flags
    service.warned(words)


def test_an_overrun_is_counted(live):
    service, server, client, signal = live
    before = service.status()["input"]["missing"]
    server.put(signal[100:5100])  # the ring holds 2000
    blocks = collect(client, 2000)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[3100:5100])
    assert "gap" in blocks[0].flags and sum(block.lost for block in blocks) == 3000
    assert service.warned("overran: 3000 samples")["input"]["missing"] == before + 3000


def test_a_new_header_is_read_from_its_first_sample(live):
    service, server, client, signal = live
    server.begin(server.header)
    server.put(signal[:50])
    blocks = collect(client, 50)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[:50])
    assert "gap" in blocks[0].flags
    service.warned("new header")
    # One that overtakes the old count at once shows only in its bytes.
    service.until(lambda status: status["state"] == "stalled")
    with server._changed:
        server.begin(replace(server.header, sfreq=500))
        server.put(signal[:200])
    blocks = collect(client, 200)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[:200])
    assert blocks[0].sfreq == 500


def test_a_stream_beyond_the_limits_is_refused_until_the_header_changes(live):
    service, server, client, signal = live
    server.begin(BufferHeader(2, 500_000, FLOAT))
    service.until(lambda status: status["state"] == "error" and "500000 Hz" in status["message"])
    server.begin(server.header)
    server.put(signal[:10])
    np.testing.assert_array_equal(joined(collect(client, 10)["raw"]), signal[:10])


def test_events_become_markers_on_the_samples_clock(live, stack):
    service, server, client, signal = live
    markers = stack.enter_context(service.client("markers"))
    before = clock.now()
    server.put(signal[100:200], [Event("UPPT001", np.int32([5]), 20), Event("cue", "α", 70)])
    stamps = np.concatenate([block.timestamps for block in collect(client, 100)["raw"]])
    assert before - 0.3 < stamps[-1] < clock.now() + 0.01
    found = collect(markers, 2)["markers"]
    assert [(block.labels, block.data.item()) for block in found] == [
        (("UPPT001 5",), 5),
        (("α",), 0),
    ]
    np.testing.assert_allclose([block.timestamps[0] for block in found], stamps[[20, 70]])
    server.put(signal[200:210], [Event("n", np.int32([i]), 0) for i in range(130)])
    assert joined(collect(markers, 100)["markers"])[:, 0].tolist() == list(range(30, 130))
    service.warned("30 events in the buffer")


def test_events_that_are_early_unreadable_or_left_by_a_flush(live, stack):
    service, server, client, signal = live
    markers = stack.enter_context(service.client("markers"))
    service.until(lambda status: status["state"] == "stalled")
    server.put(signal[:0], [Event("cue", "early", 5)])
    until(lambda: protocol.GET_EVT in server.commands)
    server.put(signal[100:200])
    stamp = collect(client, 100)["raw"][0].timestamps[5]
    assert markers.receive().timestamps[0] == pytest.approx(stamp, abs=1e-6)
    server.put(signal[200:210], [Event("cue", "x" * 5_000_000, 0)])
    service.warned("1 events in the buffer")
    server.put(signal[210:220], [Event("cue", "next", 0)])
    assert markers.receive().labels == ("next",)
    connections = service.status()["input"]["connections"]
    with server._changed:  # as FLUSH_DAT does
        server._header = replace(server._header, samples=0)
    service.until(lambda status: status["input"]["connections"] > connections)
    server.put(signal[:10], [Event("cue", "new", 0)])
    assert markers.receive().labels == ("new",)


def test_a_measurement_that_was_out_of_reach_is_joined_at_its_newest_sample(buffer, stack):
    (service, port), (scene, signal) = buffer, simulated()
    before = service.until(lambda status: "no FieldTrip buffer" in status["message"])["input"]
    server = stack.enter_context(contextlib.closing(ReferenceServer(port, 2)))
    with server._changed:
        server.begin(NeuromagBridge(Description.of_info("", scene.sensors.info)).header)
        server._header = replace(server._header, samples=600_000)
    service.until(lambda status: status["input"]["connections"] > before["connections"])
    server.put(signal[:10])
    after = service.until(lambda status: status["input"]["received"] > before["received"])["input"]
    assert after["received"] == before["received"] + 10
