"""Admits known CURVE clients, by ZeroMQ's authentication protocol (RFC 27).

pyzmq's own authenticator needs tornado on Windows, and reads its folder's path as a pattern.
"""

import contextlib
import logging
import threading

import zmq

log = logging.getLogger(__name__)


def keep_door(context: "zmq.Context[zmq.Socket[bytes]]", known: frozenset[bytes]) -> None:
    """Answer for all sockets of `context`, in a thread that ends with it."""
    socket = context.socket(zmq.REP)
    socket.linger = 0
    socket.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        refused = set()
        with socket, contextlib.suppress(zmq.ContextTerminated):
            while True:
                version, number, _, address, _, mechanism, *key = socket.recv_multipart()
                admitted = mechanism == b"CURVE" and key[0] in known
                if not admitted and address not in refused:
                    refused.add(address)
                    text = "A subscriber at %s is refused: its key is not in publish.curve_clients."
                    log.warning(text, address.decode(errors="replace"))
                socket.send_multipart(
                    [version, number, b"200" if admitted else b"400", b"", b"", b""]
                )

    threading.Thread(target=answer, name="doorkeeper", daemon=True).start()
