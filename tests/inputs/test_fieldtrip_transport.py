"""A FieldTrip buffer whose replies are held back or slow, and the port on which one serves."""

import contextlib
import socket
import time
from collections import Counter

import numpy as np
import pytest

from harness.live import serving, until
from rtmeg import RtmegError
from rtmeg.config.sections import Input
from rtmeg.inputs.fieldtrip import connection, protocol, server
from rtmeg.inputs.fieldtrip.connection import Connection
from rtmeg.inputs.fieldtrip.protocol import GET_DAT, GET_EVT, GET_HDR, BufferHeader, Event
from rtmeg.inputs.fieldtrip.source import FieldTripSource
from rtmeg.limits import STALL_S
from tests.inputs.buffers import ReferenceServer

NAMES = b"".join(b"MEG%04d\0" % number for number in range(306))
HEADER = BufferHeader(306, 1000, protocol.TYPES.index("f4"), {1: NAMES, 0: bytes(20_000)})
BLOCK = 1e-12 * np.random.default_rng(0).standard_normal((29, 306)).astype("f4")


class Slow(ReferenceServer):
    """It counts the commands, and takes `seconds` over some of them."""

    def __init__(self):
        self.asked, self.seconds = Counter(), {}
        super().__init__(0, 2)
        self.begin(HEADER)

    def reply(self, command, numbers, order):
        reply, seconds = super().reply(command, numbers, order), self.seconds.get(command, 0)
        self.asked[command] += 1
        time.sleep(seconds)
        return reply


@pytest.fixture
def buffer(stack):
    return stack.enter_context(contextlib.closing(Slow()))


@pytest.mark.skipif(not hasattr(socket, "TCP_QUICKACK"), reason="only Linux has the option")
def test_no_read_waits_while_the_kernel_puts_off_its_acknowledgements(buffer, stack):
    """The server would hold back the samples meanwhile. The kernel's state tells, not a timer."""
    prompt = []

    class Noting(socket.socket):
        def recv(self, size):
            prompt.append(self.getsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK))
            return super().recv(size)

    client = stack.enter_context(contextlib.closing(Connection("127.0.0.1", buffer.port)))
    client._socket = Noting(fileno=client._socket.detach())
    for start in range(0, 20 * 29, 29):
        buffer.put(BLOCK)
        assert client.wait(start, protocol.NEVER, 1) == (start + 29, 0)
        np.testing.assert_array_equal(client.samples(HEADER, start, start + 29), BLOCK)
    assert len(prompt) >= 80 and all(prompt)


@pytest.mark.parametrize("command", [GET_HDR, GET_DAT, GET_EVT])
def test_a_slow_reply_is_not_taken_for_a_silence_that_may_hide_a_new_header(buffer, stack, command):
    source = FieldTripSource(Input(fieldtrip=f"127.0.0.1:{buffer.port}"))
    stack.enter_context(contextlib.closing(source)).connect()
    source.start()
    buffer.asked.clear()
    buffer.seconds[command] = STALL_S + 0.1
    buffer.put(BLOCK, [Event("cue", "a", 0)])
    until(lambda: buffer.asked[command])
    buffer.seconds.clear()
    buffer.put(BLOCK)  # while that reply is under way
    for _ in range(2):
        np.testing.assert_array_equal(source.pull(40)[0], BLOCK)
    assert buffer.asked[GET_HDR] == 1


@pytest.mark.slow
def test_a_long_reply_may_outlast_the_time_for_a_short_one(buffer, stack, monkeypatch):
    def in_pieces(client, reply):
        for start in range(0, len(reply), 250_000):
            time.sleep(connection.TIMEOUT_S / 10)
            client.sendall(reply[start : start + 250_000])

    buffer.begin(header := BufferHeader(2, 1200, HEADER.kind, {0: bytes(3_200_000)}))
    monkeypatch.setattr(buffer, "send", in_pieces)
    client = stack.enter_context(contextlib.closing(Connection("127.0.0.1", buffer.port)))
    assert client.header() == header


@pytest.mark.slow
def test_the_latency_includes_the_fetch(buffer, tmp_path):
    buffer.seconds[GET_DAT] = 0.2
    with serving(tmp_path, f"[input]\nfieldtrip = '127.0.0.1:{buffer.port}'") as service:
        service.until(lambda status: status["input"]["connections"])
        buffer.put(BLOCK)
        status = service.until(lambda status: status["input"]["processed"] == 29)
    assert 199 < status["latency"]["median_ms"] < 1e3 * status["uptime_s"]


@pytest.mark.skipif(not hasattr(socket, "SO_REUSEPORT"), reason="it stands in for Windows")
def test_a_busy_port_is_refused_even_where_the_system_would_share_it(stack, monkeypatch):
    other = stack.enter_context(socket.create_server(("127.0.0.1", 0), reuse_port=True))
    monkeypatch.setattr(server._Listener, "allow_reuse_port", True)
    with pytest.raises(RtmegError, match=r"already in use\)\. Choose another"):
        server.BufferServer(other.getsockname()[1])
