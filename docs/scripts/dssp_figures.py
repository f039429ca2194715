"""Draw the plot of docs/dssp.md and print its table, from simulated scenes."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.simulation.scene import Scene, helmet

SEEDS, SYSTEMS = range(5), ("neuromag", "ctf275")
SETTINGS: dict[str, dict[str, Any]] = {"defaults": {}, 'preset = "paper"': {"preset": "paper"}}


def clean(scene: Scene, signal: Array, settings: dict[str, Any]) -> Array:
    config = {"head": {"origin_mm": [0, 0, 40]}, "streams": {"out": {"method": "dssp"} | settings}}
    return np.asarray(offline.process(scene.raw(signal), config)["out"].get_data().T)


def changed(scene: Scene, error: Array, course: Array, field: Array) -> float:
    """The part of the error that follows a source's time course, in % of the source."""
    lost = np.linalg.lstsq(np.column_stack([course, np.ones(len(course))]), error)[0][0]
    return 100 * scene.size(lost) / scene.size(field)


def trial(system: str, seed: int, settings: dict[str, Any]) -> tuple[dict[str, float], Any]:
    scene = Scene(helmet(system), 36, seed, gain_error=0.005)
    times, brain = scene.times, scene.background()
    quiet, implant = brain + scene.noise(), scene.implant(90)
    field = scene.sized(scene.dipoles(*scene.cortical(1, 0.065, 0.072)), 30)
    seizure = scene.rhythms([7]) * (times > 30)[:, None]
    spikes = sum(np.exp(-(((times - at) / 0.015) ** 2)) for at in np.arange(3.3, 36, 2.9))
    signal = quiet + seizure @ field + implant + scene.pulses(90, (12, 16), (27, 29))
    out = clean(scene, signal + 3000 * scene.noise(1), settings)
    error = out - quiet - seizure @ field
    error -= np.median(error[12_000:30_000], axis=0)
    spiking = quiet + np.outer(spikes, field)

    def db(start: float, stop: float) -> float:
        return float(20 * np.log10(scene.size(error[(start <= times) & (times < stop)]) / 3))

    figures = {
        "Error, implant alone (dB)": db(17, 27),
        "Error, 0.1 to 0.5 s into the first burst (dB)": db(12.1, 12.5),
        "Error, first 0.1 s of the second burst (dB)": db(27, 27.1),
        "Seizure changed (%)": changed(scene, error[30_000:], seizure[30_000:], field),
        "Spikes changed (%)": changed(
            scene, clean(scene, spiking + implant, settings) - spiking, np.asarray(spikes), field
        ),
        "Change without interference (%)": 100
        * scene.size(clean(scene, quiet, settings) - quiet)
        / scene.size(quiet),
    }
    channel = int(np.argmax(abs(field[0]) * (np.array(scene.sensors.types) == "mag")))
    truth = (quiet + seizure @ field)[:, channel]
    return figures, (times, signal[:, channel], truth, truth + error[:, channel])


def draw(traces: dict[str, Any], path: Path) -> None:
    figure = Figure((10, 5), layout="constrained")
    grid = figure.subplots(3, 3, sharex="col")
    spans = {
        "First burst": (11.8, 12.8),
        "Second burst, 11 s later": (26.8, 27.8),
        "Seizure": (33, 34),
    }
    for column, (title, (start, stop)) in enumerate(spans.items()):
        grid[0, column].set_title(title)
        grid[2, column].set_xlabel("Time (s)")
        for row, (name, (times, signal, truth, out)) in enumerate(traces.items(), 1):
            shown = (start <= times) & (times < stop)
            grid[0, column].plot(times[shown], 1e12 * signal[shown], "C1", lw=0.7)
            grid[row, column].plot(times[shown], 1e12 * truth[shown], "0.75", lw=2.5, label="truth")
            grid[row, column].plot(times[shown], 1e12 * out[shown], "C0", lw=0.7, label="output")
            grid[row, column].set_ylim(2e12 * abs(truth[shown]).max() * np.array([-1, 1]))
            grid[row, 0].set_ylabel(f"{name} (pT)")
    grid[0, 0].set_ylabel("input (pT)")
    grid[1, 2].legend(ncols=2, loc="upper right", fontsize=8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    trials = {
        name: [trial(system, seed, settings) for system in SYSTEMS for seed in SEEDS]
        for name, settings in SETTINGS.items()
    }
    draw(
        {name: each[0][1] for name, each in trials.items()},
        Path(__file__).parents[1] / "images" / "dssp.png",
    )
    print("| Figure |", " | ".join(trials), "|\n|---|---|---|")
    for key in trials["defaults"][0][0]:
        cells = [
            np.percentile([figures[key] for figures, _ in each], [50, 100])
            for each in trials.values()
        ]
        print(f"| {key} |", " | ".join(f"{a:.1f}; {b:.1f}" for a, b in cells), "|")
