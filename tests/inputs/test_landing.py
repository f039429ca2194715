"""Taking chunks from liblsl."""

import threading

import numpy as np

from harness.live import Sender, unique, until
from rtmeg.inputs import lsl_landing
from rtmeg.inputs.lsl import senders_named


def test_a_chunk_of_the_usual_length_is_awaited_whole(stack, monkeypatch):
    sender = Sender(name := unique(), ["a", "b"])
    (connect,) = until(lambda: senders_named(name)).values()
    stack.callback((inlet := connect()).close)
    inlet.start()
    signal = np.arange(60, dtype="f4").reshape(30, 2)
    for part in (signal[:10], signal[10:20]):
        sender.wait().send(part)
        until(lambda: inlet._inlet.samples_available() == 10)
        np.testing.assert_array_equal(inlet.pull(10)[0], part)
    monkeypatch.setattr(lsl_landing, "REST_S", 60.0)
    first = sender.send(signal[20:23])
    (rest := threading.Timer(0.05, sender.send, [signal[23:]])).start()
    samples, stamps = inlet.pull(10)
    rest.join()
    np.testing.assert_array_equal(samples, signal[20:])
    np.testing.assert_allclose(stamps, first[0] + np.arange(10) / 1000, rtol=0, atol=1e-7)
