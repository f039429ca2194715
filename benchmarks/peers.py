"""What rtmeg's latency is compared with. Usage: peers.py relay|mne-lsl STREAM"""

import sys
import threading
from typing import Any

import numpy as np
import zmq


def relay(name: str, out: Any) -> None:
    """Computes nothing: the floor."""
    import pylsl

    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name)[0], as_numpy=True)
    while True:
        samples, stamps = inlet.pull_chunk(1.0, 256, min_samples=1)
        if len(stamps):
            out.send_multipart([b"relay/", b"{}", stamps.tobytes(), samples.tobytes()])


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
    {"relay": relay, "mne-lsl": mne_lsl}[sys.argv[1]](sys.argv[2], socket)
