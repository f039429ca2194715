"""The time from a sample to its feedback value, and to the frame that the participant sees.

It runs the neurofeedback set-up on the simulated patient, with headless Chromium on this machine.
"""

import argparse
import contextlib
import itertools
import tempfile
import threading
from pathlib import Path

import numpy as np
import pylsl

from harness.browser import chromium
from harness.live import Sender, serving, unique
from rtmeg.files.formats import open_recording
from rtmeg.simulation.patient import BLOCK, Patient
from rtmeg.study.frames import SENT, SHOWN

CONFIG = Path(__file__).parents[1] / "services" / "neurofeedback" / "service.toml"
LOOP_BLOCKS = 1000


def push(sender: Sender, patient: Patient, stop: threading.Event) -> None:
    """Each block's last sample is stamped with the moment at which its push is due."""
    chunks = [
        each.samples[:, :-3].copy() for each in itertools.islice(patient.chunks(), LOOP_BLOCKS)
    ]
    start, offsets = pylsl.local_clock(), np.arange(1 - BLOCK, 1) / sender.sfreq
    for number, samples in enumerate(itertools.cycle(chunks)):
        due = start + number * BLOCK / sender.sfreq
        if stop.wait(max(0, due - pylsl.local_clock())):
            return
        sender.outlet.push_chunk(samples, (due + offsets).tolist())


def measure(seconds: float, dashboard: bool, folder: Path) -> str:
    patient, name, stop = Patient("patient", off_s=1000), unique(), threading.Event()
    patient.scene.raw(patient.noise[:10]).save(folder / "sensors_raw.fif")
    config = CONFIG.read_text("utf-8").replace("rtmeg-simulator", name)
    config = config.replace('# sensors = "subject_raw.fif"', 'sensors = "sensors_raw.fif"')
    with serving(folder, config) as service, chromium() as browser, contextlib.ExitStack() as stack:
        sender = Sender(name, patient.scene.sensors.names).wait()
        stack.callback(sender.close)
        thread = threading.Thread(target=push, args=[sender, patient, stop])
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        for path in ["/participant", "/"][: 1 + dashboard]:
            browser.new_page().goto(service.url + path)
        blocks = [
            {"kind": "baseline", "duration_s": 5},
            {"kind": "feedback", "duration_s": seconds},
        ]
        service.patch(protocol={"blocks": blocks})
        service.until(lambda status: status["state"] == "streaming")
        service.post("protocol/start")
        client, ages, end = service.client("reward"), [], pylsl.local_clock() + seconds + 5
        while pylsl.local_clock() < end:  # asking for the status meanwhile would add to the load
            stamps = client.receive().timestamps
            ages.append(1e3 * (pylsl.local_clock() - stamps))
        path = service.until(lambda now: not now["recording"]["active"])["recording"]["path"]
    with open_recording(Path(path)) as recording:
        sent, shown = recording.irregular[SENT], recording.irregular[SHOWN]
    delays = {
        "a block's last sample to its value": [each[-1] for each in ages],
        "any sample to its value": np.concatenate(ages),
        "a block's last sample to the frame": 1e3 * (shown.timestamps - shown.samples[:, -1]),
    }
    lines = [f"{len(shown.timestamps)} of {len(sent.timestamps)} frames drawn"]
    for what, ms in delays.items():
        median, high = np.percentile(ms, [50, 99])
        lines.append(f"  {what}: median {median:.1f} ms, 99th percentile {high:.1f} ms")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    seconds = parser.parse_args().seconds
    for dashboard in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            label = "With the dashboard too" if dashboard else "The page alone"
            print(f"{label}: {measure(seconds, dashboard, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
