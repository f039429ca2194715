"""A long run with config changes, pauses, restarts and a blocked console. Every sample counts."""

import argparse
import contextlib
import itertools
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import zmq

from benchmarks.latency import PEERS, family
from benchmarks.load import CHANGES, STREAMS, Load
from harness.live import Process, Remote, Sender, full_pipe, serving, unique
from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.inputs.fieldtrip.bridges import NeuromagBridge
from rtmeg.inputs.fieldtrip.server import BufferServer

STRETCH_S, STRETCHES_PER_SOURCE, PAUSE_S = 15, 4, 2.5
MOST_EXCESS_S = 0.05
"""By which the longest delay may exceed the relay's."""


class Ledger:
    """Counts what a subscriber gets, and checks `raw` against what was sent."""

    def __init__(self, service: Remote, load: Load, pushed: Array) -> None:
        self.longest = 0.0, 0
        """The longest delay, and the sample that had it."""
        self._pushed = pushed
        self.samples: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.gaps = 0
        self._client, self._signal = service.client(["raw", *STREAMS]), load.signal

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                block = self._client.receive(0.2)
                delay = time.perf_counter() - self._pushed[block.first_sample]
                self.longest = max(self.longest, (delay, block.first_sample))
                self.faults["out of order"] += block.first_sample != self.samples[block.stream]
                self.faults["not finite"] += not np.isfinite(block.data).all()
                if block.stream == "raw":
                    rows = (block.first_sample + np.arange(len(block.data))) % len(self._signal)
                    self.faults["changed"] += not np.array_equal(block.data, self._signal[rows])
                    self.gaps += "gap" in block.flags
                self.samples[block.stream] += len(block.data)


class Floor:
    """A relay that gets the same blocks. Its delays are the machine's own pauses."""

    def __init__(self, stack: contextlib.ExitStack, load: Load, pushed: Array) -> None:
        self.longest, self._pushed = 0.0, pushed
        process = stack.enter_context(Process("relay", name := unique(), program=PEERS))
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        stack.enter_context(self._socket).connect(process.expect(r"Streams: (\S+)\s")[1])
        self._socket.subscribe("")
        self.outlet = Sender(name, load.scene.sensors.names).wait().outlet

    def run(self, stop: threading.Event) -> None:
        count = 0
        while not stop.is_set():
            if self._socket.poll(200):
                stamps = self._socket.recv_multipart()[2]
                self.longest = max(self.longest, time.perf_counter() - self._pushed[count])
                count += len(stamps) // 8


class LslScanner:
    """Each `begin` makes a new outlet."""

    block = 10

    def __init__(self, load: Load) -> None:
        self._load, self._name = load, unique()
        self.config = load.config(self._name)

    def begin(self) -> None:
        self._sender = Sender(self._name, self._load.scene.sensors.names).wait()

    def send(self, samples: Array) -> None:
        self._sender.send(samples)

    def pause(self) -> None:
        self._sender.next_time = 0

    def end(self) -> None:
        self._sender.close()


class BufferScanner:
    """Each `begin` starts a new server, as MEGIN's bridge would."""

    block = 25

    def __init__(self, load: Load) -> None:
        with contextlib.closing(BufferServer(0)) as first:
            self._port = first.port
        self._bridge = NeuromagBridge(Description.of_info("", load.scene.sensors.info))
        self.config = load.config("").replace("lsl = ''", f"fieldtrip = '127.0.0.1:{self._port}'")

    def begin(self) -> None:
        self._server = BufferServer(self._port)
        self._server.begin(self._bridge.header)
        assert self._server.awaited.wait(60)

    def send(self, samples: Array) -> None:
        self._server.put(samples)

    def pause(self) -> None:
        """A buffer has no timestamps."""

    def end(self) -> None:
        self._server.close()


def soak(folder: Path, minutes: float, kind: type[LslScanner | BufferScanner]) -> bool:
    load, stop = Load(folder, STRETCH_S), threading.Event()
    sources = max(1, round(minutes * 60 / STRETCH_S / STRETCHES_PER_SOURCE))
    scanner, changes, sent, memory = kind(load), itertools.cycle(CHANGES), 0, []
    pushed = np.zeros(sources * STRETCHES_PER_SOURCE * len(load.signal))
    with contextlib.ExitStack() as stack:
        console = stack.enter_context(full_pipe())
        service = stack.enter_context(serving(folder, scanner.config, stderr=console))
        ledger, floor = Ledger(service, load, pushed), Floor(stack, load, pushed)
        processes = family(service)
        for reader in (ledger, floor):
            (thread := threading.Thread(target=reader.run, args=[stop], daemon=True)).start()
            stack.callback(thread.join)
        stack.callback(stop.set)
        for number in range(sources):
            sizes = []
            scanner.begin()
            due = time.perf_counter()
            for stretch in range(STRETCHES_PER_SOURCE):
                if stretch == STRETCHES_PER_SOURCE // 2:
                    scanner.pause()
                    due += PAUSE_S
                (change := threading.Timer(3, service.patch, kwargs=next(changes))).start()
                for block in np.split(load.signal, len(load.signal) // scanner.block):
                    due += len(block) / load.sfreq
                    time.sleep(max(0, due - time.perf_counter()))
                    pushed[sent : (sent := sent + len(block))] = time.perf_counter()
                    scanner.send(block)
                    floor.outlet.push_chunk(block)
                    if sent % load.sfreq == 0:
                        sizes.append(sum(each.memory_info().rss for each in processes) / 1e6)
                change.join()
            time.sleep(1)  # a sender that ends discards what it has not yet sent
            scanner.end()
            memory.append(float(np.median(sizes)))
            print(f"minute {number + 1}: {sent} samples sent, {memory[-1]:.0f} MB", flush=True)
        status = service.status()
    settled = np.array(memory[len(memory) // 4 :])
    spread = float(np.ptp(settled) / settled.mean())
    print(f"Sent {sent}; received {dict(ledger.samples)}; faults {dict(ledger.faults)}")
    print(f"{sources - 1} restarts, {sources} pauses, {ledger.gaps} gaps; {status['worker']}")
    print(f"Memory after warm-up: {settled.min():.0f} to {settled.max():.0f} MB ({spread:.1%})")
    longest, at = ledger.longest
    print(
        f"Longest delay: {1e3 * longest:.0f} ms, after {at / load.sfreq:.1f} s of samples; "
        f"the relay's: {1e3 * floor.longest:.0f} ms"
    )
    complete = ledger.samples == dict.fromkeys(["raw", *STREAMS], sent)
    sound = not ledger.faults.total() and ledger.gaps == 2 * sources - 1
    return complete and sound and spread < 0.05 and longest < floor.longest + MOST_EXCESS_S


if __name__ == "__main__":
    scanners: dict[str, type[LslScanner | BufferScanner]] = {
        "lsl": LslScanner,
        "fieldtrip": BufferScanner,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="for each input")
    parser.add_argument("--only", choices=list(scanners))
    options, passed = parser.parse_args(), []
    mne.set_log_level("ERROR")
    for key in [options.only] if options.only else scanners:
        print(f"Input: {key}")
        with tempfile.TemporaryDirectory() as temporary:
            passed.append(soak(Path(temporary), options.minutes, scanners[key]))
    sys.exit(not all(passed))
