"""From the LSL push of a block to the subscriber's receipt of its last stream."""

import contextlib
import gc
import itertools
import re
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pylsl
import zmq

from benchmarks.load import CHANGES, STREAMS, Load
from harness.live import Process, Remote, Sender, serving, unique
from rtmeg.arrays import Array

PEERS = [sys.executable, str(Path(__file__).with_name("peers.py"))]
CHANGE_S = 5.0
PAGE = """
import sys, threading
from playwright.sync_api import sync_playwright
with sync_playwright() as playwright:
    flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    page = playwright.chromium.launch(executable_path=sys.argv[1], args=flags).new_page()
    page.goto(sys.argv[2])
    print("open", flush=True)
    page.wait_for_timeout(1e9)
"""


@dataclass
class Outcome:
    seconds: dict[str, Array]
    """Each contender's latency for every block."""
    lost: int
    cpu: float
    """The share of one core that rtmeg's processes take."""
    settled_cpu: float
    """The same in the last fifth of the run, when the first fits are long over."""
    memory_mb: float


def peak_mb(process: psutil.Process) -> float:
    """The most memory that it has held, where the system tells; or else what it holds now."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return float(process.memory_info().rss / 1e6)


def family(service: Remote) -> list[psutil.Process]:
    """The service's process, and the one that refits."""
    own = psutil.Process(service.process.child.pid)
    return [own, *own.children()]


def cpu_s(service: Remote) -> float:
    """What they have used so far, with any that was replaced."""
    total = 0.0
    for process in family(service):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextlib.contextmanager
def _dashboard(url: str) -> Iterator[None]:
    with Process(chromium(), url, program=[sys.executable, "-c", PAGE]) as page:
        page.expect("open")
        browser = psutil.Process(page.child.pid).children(recursive=True)
        try:
            yield
        finally:
            for process in browser:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()


@contextlib.contextmanager
def _changing(service: Remote) -> Iterator[None]:
    stop = threading.Event()

    def change() -> None:
        for patch in itertools.cycle(CHANGES):
            if stop.wait(CHANGE_S):
                return
            service.patch(**patch)

    with ThreadPoolExecutor(1) as pool:
        changes = pool.submit(change)
        try:
            yield
        finally:
            stop.set()
        changes.result()


def measure(
    load: Load,
    block: int,
    peers: tuple[str, ...] = (),
    busy: bool = False,
    streams: str = "",
    page: str | None = None,
) -> Outcome:
    """The contenders get the same blocks in turns.

    `busy` adds a recording, the dashboard and changes of the config. Further `streams` run
    without being timed, and the service's `page` is open in a browser.
    rtmeg polls for each block, unless it is compared with the relay that blocks.
    """
    names = {who: unique(who) for who in ("rtmeg", *peers)}
    extra = streams + "[record]\nstart = true\nstreams = ['clean', 'rois']\n" * busy
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(None))
        socket: zmq.Socket[bytes] = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        config = load.config(names["rtmeg"], extra, stay_awake="relay" not in peers)
        service = stack.enter_context(serving(load.folder, config))
        socket.connect(service.address)
        for peer in peers:
            process = stack.enter_context(Process(peer, names[peer], program=PEERS))
            socket.connect(process.expect(r"Streams: (\S+)\s")[1])
        topics = dict.fromkeys(STREAMS, "rtmeg") | {peer: peer for peer in peers}
        for topic in topics:
            socket.subscribe(f"{topic}/")
        labels = load.scene.sensors.names
        sources = {who: Sender(name, labels, load.sfreq).wait() for who, name in names.items()}
        if page:
            stack.enter_context(_dashboard(service.url + page))
        if busy:
            stack.enter_context(_dashboard(service.url))
            stack.enter_context(_changing(service))
        arrivals: dict[str, list[tuple[float, int]]] = {topic: [] for topic in topics}

        def listen(until: float) -> None:
            while (left := until - time.perf_counter()) > 0:
                if socket.poll(int(left * 1e3)):
                    topic, _, stamps, _ = socket.recv_multipart()
                    arrivals[topic.decode()[:-1]].append((time.perf_counter(), len(stamps) // 8))
                elif left < 1e-3:
                    time.sleep(min(left, 1e-4))

        blocks = load.signal.reshape(-1, block, len(labels))
        sent = {who: np.empty(len(blocks)) for who in sources}
        period, used = block / load.sfreq, []
        gc.disable()  # a collection in this process would count as a contender's delay
        stack.callback(gc.enable)
        listen(start := time.perf_counter() + 3)
        origin = pylsl.local_clock()
        for index, samples in enumerate(blocks):
            if index in (0, len(blocks) * 4 // 5):
                used.append((time.perf_counter(), cpu_s(service)))
            for turn, (who, source) in enumerate(sources.items()):
                listen(start + (index + turn / len(sources)) * period)
                sent[who][index] = time.perf_counter()
                source.outlet.push_chunk(samples, origin + index * period)
        end, total = time.perf_counter(), cpu_s(service)
        cpu, settled = ((total - before) / (end - since) for since, before in used)
        listen(time.perf_counter() + 2)
        memory = sum(map(peak_mb, family(service)))
    seconds: dict[str, Array] = {}
    lost = 0
    for topic, who in topics.items():
        times, counts = np.array(arrivals[topic]).T
        lost += (who == "rtmeg") * (len(load.signal) - int(counts.sum()))
        last = np.searchsorted(np.cumsum(counts), block * np.arange(1, len(blocks) + 1))
        seconds[who] = np.maximum(seconds.get(who, 0), np.append(times, np.inf)[last] - sent[who])
    return Outcome(seconds, lost, cpu, settled, memory)
