"""The block path comes first, without starving or locking up any other thread."""

import queue
import threading
import time

import numpy as np
import pytest

from harness.live import Sender, unique, until
from rtmeg.inputs import lsl_landing
from rtmeg.inputs.lsl import senders_named
from rtmeg.service import precedence
from rtmeg.service.precedence import Precedence


@pytest.fixture
def rivals():
    """Makes a thread that counts its calls for ever, with or without the service's lock."""
    lock, stop, threads = threading.RLock(), threading.Event(), []
    order = Precedence(lock)

    def start(locked):
        calls = []

        def run():
            with lock if locked else threading.Lock():
                while not stop.wait(0.001):
                    calls.append(None)

        threads.append(threading.Thread(target=run))
        threads[-1].start()
        until(lambda: calls)
        return calls

    with order.enforced():
        yield order, start
        order.release()
        stop.set()
        for thread in threads:
            thread.join()


def test_a_claim_halts_other_threads_but_not_one_that_holds_the_lock(rivals, monkeypatch):
    monkeypatch.setattr(precedence, "LONGEST_WAIT_S", 100)
    order, start = rivals
    free, holding = start(False), start(True)
    order.claim()
    before, begun = len(free), len(holding)
    until(lambda: len(holding) > begun + 50)
    assert len(free) <= before + 1
    order.release()
    until(lambda: len(free) > before + 50)


@pytest.mark.parametrize("waking", ["during the claim", "after it"])
def test_a_thread_leaves_the_cores_to_the_delivery_of_a_block(rivals, monkeypatch, waking):
    monkeypatch.setattr(precedence, "LONGEST_WAIT_S", 100)
    monkeypatch.setattr(precedence, "DELIVERY_S", 0.05)
    order, jobs, begun = rivals[0], queue.SimpleQueue(), []
    (worker := threading.Thread(target=lambda: begun.append(jobs.get()()))).start()
    order.claim()
    if waking == "during the claim":
        jobs.put(time.perf_counter)
    time.sleep(0.05)  # the block's work
    released = time.perf_counter()
    order.release()
    jobs.put(time.perf_counter)
    worker.join()
    assert begun[0] >= released + 0.049


def test_a_claim_that_is_never_released_lapses(rivals):
    order, start = rivals
    free = start(False)
    order.claim()
    before = len(free)
    until(lambda: len(free) > before + 50)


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
