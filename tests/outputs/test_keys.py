"""CURVE keys as users keep them, and the client's connection."""

import contextlib
import sys

import pytest
import zmq

from harness.live import until
from rtmeg import RtmegError
from rtmeg.client import Client
from rtmeg.config.loading import parse_config
from rtmeg.core.block import Layout
from rtmeg.outputs.keys import make_keys
from rtmeg.outputs.publisher import Publisher


@pytest.fixture
def keys(tmp_path):
    """The settings, with the clients in a folder whose name looks like a pattern."""
    folder = tmp_path / "clients [2026]"
    make_keys(folder, "friend")
    make_keys(tmp_path, "stranger")
    keys = {"curve_key": make_keys(tmp_path, "service")[1], "curve_clients": folder}
    return parse_config({"publish": {"zmq": "tcp://127.0.0.1:*", **keys}}).publish


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_known_clients_are_admitted_without_an_event_loop(
    keys, encoding, stack, monkeypatch, caplog
):
    for name in ("tornado", "zmq.auth.thread", "zmq.asyncio"):  # what Windows would need
        monkeypatch.setitem(sys.modules, name, None)
    public = keys.curve_clients / "friend.key"
    public.write_bytes(public.read_text().replace("\n", "\r\n").encode(encoding))
    publisher = stack.enter_context(contextlib.closing(Publisher(keys)))
    publisher.describe({"a": Layout("source", ("x",), ("misc",), ("",), 1.0)}, {"a": {}})
    folder = keys.curve_key.parent
    friend, stranger = (
        stack.enter_context(
            Client(
                "a", publisher.address, timeout=0, server_key=folder / "service.key", client_key=key
            )
        )
        for key in (keys.curve_clients / "friend.key_secret", folder / "stranger.key_secret")
    )

    def described(client):
        publisher.poll()
        with contextlib.suppress(TimeoutError):
            return client.describe()

    until(lambda: described(friend))
    until(lambda: "is refused" in caplog.text)
    assert not described(stranger)


@pytest.mark.parametrize(
    "content", ["", 'curve\n    public-key = "short"\n', 'public-key = "' + "~" * 40 + '"']
)
def test_a_key_file_without_a_key_is_named(keys, content):
    (keys.curve_clients / "other.key").write_text(content)
    with pytest.raises(RtmegError, match=r"publish\.curve_clients: .*other\.key"):
        Publisher(keys)
    keys.curve_key.write_text(content)
    with pytest.raises(RtmegError, match=r"publish\.curve_key: .*service\.key_secret"):
        Publisher(keys)


def test_a_client_needs_its_secret_key_and_keeps_its_connection_alive(keys):
    folder = keys.curve_key.parent
    with pytest.raises(ValueError, match="holds no secret key"):
        Client(
            "a",
            "inproc://none",
            server_key=folder / "service.key",
            client_key=folder / "stranger.key",
        )
    with Client("a", "inproc://none") as client:
        assert client._socket.getsockopt(zmq.TCP_KEEPALIVE) == 1
