"""Take a baseline, then show a deep region's theta rhythm as a bar."""

import argparse
import contextlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np

from rtmeg.client import Block, Client

FRAME_S = 0.1
ADAPTING = "target", "theta"
WIDTH, LOWEST_Z, HIGHEST_Z = 40, -3.0, 5.0


def call(url: str, path: str, method: str = "POST") -> Any:
    token = os.environ.get("RTMEG_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = Request(f"{url.rstrip('/')}/v1/{path}", method=method, headers=headers)
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=30) as reply:
            return json.load(reply)
    except HTTPError as error:
        sys.exit(f"The service refused {path}: {json.load(error)['detail']}")


def start_recording(url: str) -> bool:
    """Unless one is under way."""
    idle = not call(url, "status", "GET")["recording"]["active"]
    return idle and bool(call(url, "recording/start"))


def blocks_for(client: Client, seconds: float, unflagged: bool = False) -> Iterator[Block]:
    """Blocks until `theta` has given this many seconds, or this many without a flag."""
    while seconds > 0:
        block = client.receive()
        if block.stream == "theta" and not (unflagged and block.flags - {"no_baseline"}):
            seconds -= len(block.data) / block.sfreq
        yield block


def take_baseline(address: str, url: str, seconds: float) -> None:
    print(f"Rest for {seconds:g} s. The beamformer adapts, and the second half is the baseline.")
    for action in "start", "stop":
        # A new subscription holds no blocks from before the last request.
        with Client("theta", address, timeout=60) as client:
            for _ in blocks_for(client, seconds / 2, unflagged=True):
                pass
        call(url, f"streams/theta/baseline/{action}")
    for stream in ADAPTING:  # their gains now stay those of the baseline
        call(url, f"streams/{stream}/freeze")


def draw(time: float, z: float, flags: frozenset[str]) -> None:
    """Replace this with your own display."""
    filled = round(WIDTH * float(np.clip((z - LOWEST_Z) / (HIGHEST_Z - LOWEST_Z), 0, 1)))
    held = f"held: {', '.join(sorted(flags))}" if flags else ""
    line = f"{time:8.3f} s  [{'#' * filled:.<{WIDTH}}]  z {z:+6.2f}  {held:<30}"
    if sys.stdout.isatty():  # a line that wraps cannot be redrawn
        print(line[: shutil.get_terminal_size().columns - 1], end="\r", flush=True)
    else:
        print(line, flush=True)


def give_feedback(client: Client, seconds: float) -> None:
    z, drawn, flags = 0.0, -FRAME_S, frozenset[str]()
    shown: dict[float, float] = {}
    truth: dict[float, float] = {}
    for block in blocks_for(client, seconds):
        if block.stream == "theta":
            if not block.flags:  # a flagged block may hold artifact, so the bar stays
                z = float(block["deep"][-1])
            time = (block.first_sample + len(block.data)) / block.sfreq
            if abs(time - drawn) >= FRAME_S or block.flags != flags:
                drawn, flags = time, block.flags
                draw(time, z, flags)
            shown[block.timestamps[-1]] = z
        elif "deep_amplitude" in block.channels:  # only the simulator sends it; for the score
            truth[block.timestamps[-1]] = float(block["deep_amplitude"][-1])
    print()
    if len(pairs := [(shown[time], truth[time]) for time in shown if time in truth]) > 2:
        r = np.corrcoef(np.transpose(pairs))[0, 1]
        print(f"Correlation with the simulated source's amplitude: r = {r:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:5556")
    parser.add_argument("url", nargs="?", default="http://127.0.0.1:8750")
    parser.add_argument("--rest-s", type=float, default=28, help="time before the feedback")
    parser.add_argument("--seconds", type=float, default=40, help="length of the feedback")
    options = parser.parse_args()
    recording = start_recording(options.url)
    try:
        take_baseline(options.address, options.url, options.rest_s)
        with Client(["theta", "auxiliary"], options.address, timeout=60) as client:
            give_feedback(client, options.seconds)
    finally:
        with contextlib.suppress(OSError):  # the service may have ended first
            for stream in ADAPTING:
                call(options.url, f"streams/{stream}/thaw")
            if recording:
                print(f"Recorded to {call(options.url, 'recording/stop')['path']}")


if __name__ == "__main__":
    try:
        main()
    except (TimeoutError, LookupError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
