"""A long run with config changes and source restarts that accounts for every sample."""

import argparse
import contextlib
import itertools
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import numpy as np
import psutil

from benchmarks.load import STREAMS, Load
from harness.live import Remote, Sender, serving, unique

STRETCH_S, STRETCHES_PER_SOURCE = 15, 4
CHANGES: tuple[dict[str, Any], ...] = (
    {"regions": {"r0": {"center_mm": [42, 5, 82]}}},
    {"streams": {"alpha": {"method": "power", "from": "rois", "band_hz": [8, 12]}}},
    {"streams": {"clean": {"threshold": 0.6}}},
    {"input": {"bads": ["MEG 0113"]}},
    {"regions": {"r0": {"center_mm": [40, 0, 85]}}, "input": {"bads": []}},
    {"streams": {"alpha": None, "clean": {"threshold": None}}},
)


class Ledger:
    """Counts what a subscriber gets, and checks `raw` against what was sent."""

    def __init__(self, service: Remote, load: Load) -> None:
        self.samples: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.gaps = 0
        self._client, self._signal = service.client(["raw", *STREAMS]), load.signal

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                block = self._client.receive(0.2)
                self.faults["out of order"] += block.first_sample != self.samples[block.stream]
                self.faults["not finite"] += not np.isfinite(block.data).all()
                if block.stream == "raw":
                    rows = (block.first_sample + np.arange(len(block.data))) % len(self._signal)
                    self.faults["changed"] += not np.array_equal(block.data, self._signal[rows])
                    self.gaps += "gap" in block.flags
                self.samples[block.stream] += len(block.data)


def soak(folder: Path, minutes: float) -> bool:
    load, name, stop = Load(folder, STRETCH_S), unique(), threading.Event()
    sources = max(1, round(minutes * 60 / STRETCH_S / STRETCHES_PER_SOURCE))
    changes, sent, memory = itertools.cycle(CHANGES), 0, []
    with serving(folder, load.config(name)) as service:
        ledger, process = Ledger(service, load), psutil.Process(service.process.child.pid)
        (reader := threading.Thread(target=ledger.run, args=[stop], daemon=True)).start()
        for number in range(sources):
            sizes = []
            with contextlib.closing(Sender(name, load.scene.sensors.names).wait()) as source:
                for _ in range(STRETCHES_PER_SOURCE):
                    (change := threading.Timer(3, service.patch, kwargs=next(changes))).start()
                    for second in np.split(load.signal, STRETCH_S):
                        source.send(second, speed=1)
                        sizes.append(process.memory_info().rss / 1e6)
                    change.join()
                    sent += len(load.signal)
                time.sleep(1)  # an outlet that closes discards what it has not yet sent
            memory.append(float(np.median(sizes)))
            print(f"minute {number + 1}: {sent} samples sent, {memory[-1]:.0f} MB", flush=True)
        status = service.status()
        stop.set()
        reader.join()
    settled = np.array(memory[len(memory) // 4 :])
    spread = float(np.ptp(settled) / settled.mean())
    print(f"Sent {sent}; received {dict(ledger.samples)}; faults {dict(ledger.faults)}")
    print(f"{sources - 1} restarts and {ledger.gaps} gaps; worker {status['worker']}")
    print(f"Memory after warm-up: {settled.min():.0f} to {settled.max():.0f} MB ({spread:.1%})")
    complete = ledger.samples == dict.fromkeys(["raw", *STREAMS], sent)
    return complete and not ledger.faults.total() and ledger.gaps == sources - 1 and spread < 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    mne.set_log_level("ERROR")
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not soak(Path(temporary), parser.parse_args().minutes))
