"""Run the benchmarks, print their figures as Markdown, and draw the latencies."""

import argparse
import importlib.util
import itertools
import platform
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np
import psutil
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from benchmarks import cost, latency, tracking
from benchmarks.load import Load
from benchmarks.tables import row, table
from rtmeg.arrays import Array

SHORT = ("latency", "files")
LABELS = {
    "rtmeg": "rtmeg",
    "relay": "Relay (the floor)",
    "polling-relay": "Relay (the floor)",
    "mne-lsl": "MNE-LSL, one product",
}


def delays(folder: Path, plot: Path | None, short: bool = False) -> None:
    load = Load(folder, 30)
    peers = ("relay", "mne-lsl") if importlib.util.find_spec("mne_lsl") else ("relay",)
    runs = {"Blocking": latency.measure(load, 10, peers)}
    if not short:
        runs["Polling"] = latency.measure(load, 10, ("polling-relay",))
    if latency.chromium() and not short:
        busy = latency.measure(load, 10, ("polling-relay",), busy=True)
        runs["Polling, busy"] = busy
    over = "Over the floor"
    table("Run", "Contender", "Median", over, "99th percentile", over, "Longest")
    for title, outcome in runs.items():
        relay = next(each for who, each in outcome.seconds.items() if who.endswith("relay"))
        floor = np.percentile(relay, [50, 99])
        for who, seconds in outcome.seconds.items():
            own = np.percentile(seconds, [50, 99])
            cells = [(f"{a * 1e3:.2f} ms", f"{a / b:.2f}") for a, b in zip(own, floor, strict=True)]
            row(title, LABELS[who], *cells[0], *cells[1], f"{seconds.max() * 1e3:.0f} ms")
    table("Run", "Samples lost", "CPU", "In the last fifth", "Peak memory")
    for title, outcome in runs.items():
        cpu = f"{outcome.cpu:.0%} of a core", f"{outcome.settled_cpu:.0%}"
        row(title, outcome.lost, *cpu, f"{outcome.memory_mb:.0f} MB")
    if plot:
        draw({title: outcome.seconds for title, outcome in runs.items()}, plot)


def draw(runs: dict[str, dict[str, Array]], path: Path) -> None:
    figure = Figure((11, 3.2), layout="constrained")
    panels = figure.subplots(1, len(runs), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, seconds) in zip(panels, runs.items(), strict=True):
        for who, each in seconds.items():
            axes.ecdf(each * 1e3, label=LABELS[who])
        axes.set(title=title, xscale="log", xlim=(0.3, 20), xlabel="LSL push to receipt (ms)")
        axes.set_xticks([0.5, 1, 2, 5, 10, 20])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="small", handlelength=1)
    panels[0].set_ylabel("Share of blocks")
    figure.savefig(path, dpi=110)


def stress(folder: Path) -> None:
    table("Load", "Samples lost", "Median, second 5", "In the last second", "CPU", "Peak memory")
    for channels, sfreq, block in ((306, 5000, 50), (1024, 5000, 50), (306, 1000, 1)):
        outcome = latency.measure(Load(folder, 24, channels, sfreq), block)
        seconds = np.median(outcome.seconds["rtmeg"].reshape(24, -1), axis=1) * 1e3
        row(
            f"{channels} channels, {sfreq} Hz, blocks of {block}",
            outcome.lost,
            f"{seconds[4]:.1f} ms",
            f"{seconds[-1]:.1f} ms",
            f"{outcome.cpu:.0%}",
            f"{outcome.memory_mb:.0f} MB",
        )


def head(folder: Path) -> None:
    table("Head", "CPU", "Added", "Median latency", "99th percentile", "Samples lost")
    loads: dict[str, Callable[[], Load]] = {
        "Not tracked": lambda: Load(folder, 40),
        "Tracked, still": lambda: tracking.tracked(folder, 40, restless=False),
        "Tracked, moves by 15 mm every 10 s": lambda: tracking.tracked(folder, 40, restless=True),
    }
    base = 0.0
    for title, load in loads.items():
        outcome = latency.measure(load(), 10)
        base = base or outcome.cpu
        delays = (f"{ms:.1f} ms" for ms in np.percentile(1e3 * outcome.seconds["rtmeg"], [50, 99]))
        row(title, f"{outcome.cpu:.0%}", f"{outcome.cpu - base:.0%}", *delays, outcome.lost)


def files(folder: Path, short: bool = False) -> None:
    load = Load(folder, 30 if short else 60)
    table("Method", "Times real time", "Times tSSS", "Error over the brain's signal", "Peak memory")
    cost.command(Load(folder, 2), "process", 1)  # it fills the cache of lead fields
    tsss = cost.mne_tsss(load)
    for name, repeats in itertools.product(("process", "clean"), (1,) if short else (1, 10)):
        speed, memory, error = cost.command(load, name, repeats)
        cells = f"{speed:.1f}", f"{speed / tsss[0]:.1f}", f"{error:+.1f} dB", f"{memory:.0f} MB"
        row(f"`rtmeg {name}`, {repeats * len(load.signal) / load.sfreq / 60:g} min", *cells)
    peers: dict[str, tuple[float, float] | None] = {"MNE's tSSS": tsss}
    if not short:
        peers["`RTMaxwellFilter`"] = cost.mne_rt(load)
    for title, figures in peers.items():
        if figures:
            speed, error = figures
            row(title, f"{speed:.1f}", f"{speed / tsss[0]:.1f}", f"{error:+.1f} dB", "")
        else:
            row(title, "not installed", "", "", "")


def setup(folder: Path) -> None:
    load = Load(folder, 30)
    table("Figure", "Value")
    for cache, seconds in zip(("cold", "warm"), cost.start_up(load), strict=True):
        row(f"Start to first block, {cache} cache", f"{seconds:.1f} s")
    for window in (10, 100):
        anew, kept = cost.refit(load, window)
        row(f"Refit of the whole tree, {window} s window", f"{anew * 1e3:.0f} ms")
        row("The same when it keeps the operators", f"{kept * 1e3:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=["latency", "stress", "head", "files", "setup"])
    parser.add_argument("--plot", type=Path, help="write the latencies' plot to this PNG")
    parser.add_argument("--short", action="store_true", help="the main figures, in two minutes")
    options = parser.parse_args()
    mne.set_log_level("ERROR")
    print(f"{platform.platform()}, {psutil.cpu_count()} cores, Python {platform.python_version()}")
    parts: dict[str, Callable[[Path], None]] = {
        "latency": partial(delays, plot=options.plot, short=options.short),
        "stress": stress,
        "head": head,
        "files": partial(files, short=options.short),
        "setup": setup,
    }
    usual = SHORT if options.short else parts
    for name, part in parts.items():
        if name in ([options.only] if options.only else usual):
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


main()
