"""Print the tables of docs/dssp.md and draw its plot, from simulated patients.

Run it from the checkout, as `python -m docs.scripts.dssp_figures [TABLE ...]`.
"""

import contextlib
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import mne
import numpy as np

from harness.live import Sender, collect, joined, serving, unique
from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.simulation import interference
from rtmeg.simulation.scene import LEAD, Scene, helmet, scalp_array
from rtmeg.validation.measures import HEAD
from rtmeg.validation.patients import KINDS, PatientTrial, draw

ARRAYS: dict[str, Callable[[], mne.Info]] = {
    "CTF 275": lambda: helmet("ctf275"),
    "CTF 151": lambda: helmet("ctf151"),
    "OPM, 64 triaxial": lambda: scalp_array(3),
    "OPM, 64 radial": scalp_array,
}
PICTURE = Path(__file__).parents[1] / "images" / "dssp.png"


def table(*headings: str) -> None:
    print("\n|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")


def row(*cells: str) -> None:
    print("|", " | ".join(cells).replace("-", "−"), "|", flush=True)


def arrays() -> None:
    table("Array", "Patient", "No cleaning", "Live", "`rtmeg clean`", "Best fixed filter")
    for name, info in ARRAYS.items():
        for seed, kind in enumerate(KINDS):
            if kind != "dbs" or "CTF" in name:  # OPMs would sit on the wire
                trial = PatientTrial(info(), kind, seed)
                errors = {key: trial.error(key) for key in ("none", "live", "clean", "oracle")}
                row(name, KINDS[kind], *(f"{trial.decibels(e):+.1f}" for e in errors.values()))
                if not seed and name == "CTF 275":
                    errors["tsss"] = trial.error("tsss")
                    PICTURE.write_bytes(draw(trial, errors, KINDS[kind]).png)


def live(scene: Scene, signal: Array, **keys: Any) -> Array:
    config = {"head": HEAD, "streams": {"out": {"method": "dssp"} | keys}}
    return np.asarray(offline.process(scene.raw(signal), config)["out"].get_data().T)


def brain() -> None:
    """What becomes of sources, beside an implant in a noisy room."""
    table("Array", "Focal seizure", "Spikes", "Weak source, median", "Weak source, worst tenth")
    for name, info in {"Neuromag": helmet, **ARRAYS}.items():
        scene = Scene(info(), 24, seed=3, gain_error=0.005)
        times, places = scene.times, [[0.05, 0.01, 0.045], [-0.04, -0.03, 0.045]]
        fields = scene.dipoles(places, [[0, 1, 0], [1, -1, 0]])
        fields = np.array([scene.sized(field, 30) for field in fields])
        spikes = sum(np.exp(-(((times - at) / 0.015) ** 2)) for at in np.arange(8.3, 24, 1.9))
        courses = np.column_stack([scene.rhythms([7])[:, 0] * (times > 16), spikes])
        resting = interference.signal(scene.waking_parts()) + scene.uneven_noise()
        metal = interference.joined(interference.room(scene), interference.generator(scene))
        artifact, truth, late = interference.signal(metal), resting + courses @ fields, times > 8
        error = (live(scene, truth + artifact) - truth)[late]
        design = np.diff(courses[late], axis=0)  # so that slow errors do not count by chance
        lost = np.linalg.lstsq(design, np.diff(error, axis=0))[0]
        matrix = offline.fit(scene.raw(resting + artifact), "dssp", head=HEAD).matrix
        weak = [
            scene.size(matrix @ field - field) / scene.size(field)
            for field in scene.dipoles(*scene.cortical(200, 0.04, 0.072))
        ]
        shares = [*(scene.size(each) / 30 for each in lost), *np.percentile(weak, [50, 90])]
        row(name, *(f"{100 * share:.0f} %" for share in shares))


def bursts() -> None:
    table("Stretch", "No look-ahead", "`lookahead_s = 0.5`")
    scene = Scene(helmet(), 20, seed=4, gain_error=0.005)
    truth = interference.signal(scene.waking_parts()) + scene.uneven_noise()
    data = truth.copy()
    first, moved = (
        interference.signal(interference.stimulation(scene, 90, 30, LEAD))[:2000] for _ in range(2)
    )
    for start, pulses in (6000, first), (11_000, first), (16_000, moved):
        data[start : start + 2000] += pulses
    errors = [live(scene, data, lookahead_s=seconds) - truth for seconds in (0, 0.5)]
    stretches = {
        "First 0.1 s of the first burst": slice(6000, 6100),
        "The next 0.4 s": slice(6100, 6500),
        "First 0.1 s of the second burst": slice(11_000, 11_100),
        "First 0.1 s after the lead has moved by some millimetres": slice(16_000, 16_100),
    }
    for name, part in stretches.items():
        row(name, *(f"{20 * np.log10(scene.size(error[part]) / 3):+.0f} dB" for error in errors))


def served() -> None:
    """Through LSL, the service and ZeroMQ, in real time. It needs an idle machine."""
    table("Patient", "`rtmeg serve`", "`rtmeg process`")
    for seed, kind in enumerate(KINDS):
        trial, name = PatientTrial(helmet(), kind, seed), unique()
        config = f"[input]\nlsl = '{name}'\nsensors = 'in_raw.fif'\n[head]\n"
        config += f"origin_mm = {list(HEAD['origin_mm'])}\n[streams.out]\nmethod = 'dssp'"
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            trial.scene.raw(trial.data[:10]).save(Path(folder, "in_raw.fif"))
            with contextlib.redirect_stdout(None), serving(Path(folder), config) as service:
                blocks = pool.submit(collect, service.client("out"), len(trial.data))
                (source := Sender(name, trial.scene.sensors.names).wait()).send(trial.data, speed=1)
                errors = (
                    trial.scored(joined(blocks.result()["out"]) - trial.truth),
                    trial.error("live"),
                )
                source.close()
        row(KINDS[kind], *(f"{trial.decibels(each):+.1f}" for each in errors))


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    for each in (arrays, brain, bursts, served):
        if each.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            each()
