"""Record, and print the field before and after cleaning each second."""

import argparse
import json
import os
import sys
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np

from rtmeg.client import Block, Client


def post(url: str, path: str) -> Any:
    token = os.environ.get("RTMEG_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = Request(f"{url.rstrip('/')}/v1/{path}", method="POST", headers=headers)
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=30) as reply:
            return json.load(reply)
    except HTTPError as error:
        sys.exit(f"The service refused {path}: {json.load(error)['detail']}")
    except OSError:
        sys.exit(f"The service at {url} does not answer.")


def rms_ft(blocks: list[Block], picks: list[int]) -> float:
    """Over the picked channels, each without its offset."""
    data = np.concatenate([block.data[:, picks] for block in blocks], dtype=float)
    return float(1e15 * np.sqrt(data.var(axis=0).mean()))


def watch(client: Client, seconds: int) -> None:
    raw = client.describe()["raw"]
    picks = [
        index
        for index, (name, unit) in enumerate(zip(raw["channels"], raw["units"], strict=True))
        if unit == "T" and name not in raw["bads"]
    ]
    if not picks:
        sys.exit("This client shows channels in tesla, and the input has no good one.")
    for second in range(1, seconds + 1):
        blocks: dict[str, list[Block]] = {"raw": [], "clean": []}
        count = 0
        while count < raw["sfreq"] or not blocks["raw"]:
            block = client.receive()
            blocks[block.stream].append(block)
            count += len(block.data) if block.stream == "clean" else 0
        before, after = rms_ft(blocks["raw"], picks), rms_ft(blocks["clean"], picks)
        flags = sorted({flag for block in blocks["clean"] for flag in block.flags})
        print(f"{second:4d} s   raw {before:7.0f} fT   clean {after:7.0f} fT  ", *flags)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:5556")
    parser.add_argument("url", nargs="?", default="http://127.0.0.1:8750")
    parser.add_argument("--seconds", type=int, default=36, help="how long to record")
    options = parser.parse_args()
    with Client(["raw", "clean"], options.address, timeout=60) as client:
        client.describe()  # waits until the service has found its input
        post(options.url, "recording/start")
        try:
            watch(client, options.seconds)
        except KeyboardInterrupt:
            print()
        finally:
            recording = post(options.url, "recording/stop")
    if recording["error"]:
        sys.exit(recording["error"])
    print(f"Recorded {recording['samples']} samples to {recording['path']}")


if __name__ == "__main__":
    try:
        main()
    except (TimeoutError, LookupError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
