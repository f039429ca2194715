"""What rtmeg's latency is compared with. Usage: peers.py relay|polling-relay|mne-lsl STREAM"""

import sys
import threading
from typing import Any

import numpy as np
import zmq


def relay(name: str, out: Any, polling: bool = False) -> None:
    """Computes nothing: the floor. With `polling` it wakes before each block, as rtmeg can."""
    import pylsl

    from rtmeg.live.pacer import Pacer

    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name)[0], as_numpy=True)

    def pull(timeout: float) -> Any:
        return inlet.pull_chunk(timeout, 256, min_samples=1)

    wait = Pacer(pull, lambda: True).pull if polling else pull
    topic = b"polling-relay/" if polling else b"relay/"
    while True:
        samples, stamps = wait(1.0)
        if len(stamps):
            out.send_multipart([topic, b"{}", stamps.tobytes(), samples.tobytes()])


def mne_lsl(name: str, out: Any) -> None:
    """MNE-LSL at its shortest usual polling interval, with one matrix product per block."""
    from mne_lsl.stream import StreamLSL

    stream = StreamLSL(2, name=name).connect(acquisition_delay=0.001, timeout=60)
    matrix = np.random.default_rng(0).standard_normal((stream.info["nchan"],) * 2)

    def publish(samples: Any, stamps: Any, info: Any) -> tuple[Any, Any]:
        product = (samples @ matrix).astype("<f4")
        out.send_multipart([b"mne-lsl/", b"{}", stamps.tobytes(), product.tobytes()])
        return samples, stamps

    stream.add_callback(publish)
    threading.Event().wait()


if __name__ == "__main__":
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind("tcp://127.0.0.1:*")
    print("Streams:", socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    if sys.argv[1] == "mne-lsl":
        mne_lsl(sys.argv[2], socket)
    else:
        relay(sys.argv[2], socket, polling=sys.argv[1] == "polling-relay")
