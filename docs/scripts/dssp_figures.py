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
    spike_error = clean(scene, spiking + implant, settings) - spiking

    def db(start: float, stop: float) -> float:
        return float(20 * np.log10(scene.size(error[(start <= times) & (times < stop)]) / 3))

    figures = {
        "Error, implant alone (dB)": db(17, 27),
        "Error, 0.1 to 0.5 s into the first burst (dB)": db(12.1, 12.5),
        "Error, first 0.1 s of the second burst (dB)": db(27, 27.1),
        "Seizure changed (%)": changed(scene, error[30_000:], seizure[30_000:], field),
        "Spikes changed (%)": changed(scene, spike_error[3000:], np.asarray(spikes)[3000:], field),
        "Change without interference (%)": 100
        * scene.size(clean(scene, quiet, settings) - quiet)
        / scene.size(quiet),
    }
    magnetometers = np.array(scene.sensors.types) == "mag"
    channel = int(np.argmax(signal[12_000:13_000].std(0) * magnetometers))
    truth = (quiet + seizure @ field)[:, channel]
    level = 10 * np.log10(np.mean((error / scene.unit / 3).reshape(-1, 40 * len(field[0])) ** 2, 1))
    return figures, (times, signal[:, channel], truth, truth + error[:, channel], level)


def draw(traces: dict[str, Any], path: Path) -> None:
    figure = Figure((10, 6.5), layout="constrained")
    grid = figure.subplots(4, 3, sharex="col")
    spans = {"First burst": 11.8, "Second burst, 11 s later": 26.8, "Seizure": 33}
    for column, (title, start) in enumerate(spans.items()):
        top, *rows, bottom = grid[:, column]
        for axes, colour, (name, trace) in zip(rows, ("C0", "C3"), traces.items(), strict=True):
            times, signal, truth, out, level = trace
            shown = (start <= times) & (times < start + 1)
            top.plot(times[shown], 1e12 * signal[shown], "C1", lw=0.7)
            axes.plot(times[shown], 1e12 * truth[shown], "0.75", lw=2.5)
            axes.plot(times[shown], 1e12 * out[shown], colour, lw=0.7)
            axes.set_ylim(3e12 * abs(truth[shown]).max() * np.array([-1, 1]))
            axes.set_ylabel("" if column else f"{name} (pT)")
            bottom.step(times[shown][::40], level[shown[::40]], colour, where="post")
        top.set(title=title, ylabel="" if column else "input (pT)")
        bottom.set(
            xlabel="Time (s)", ylim=(-25, 35), ylabel="" if column else "error, all\nchannels (dB)"
        )
        bottom.grid(alpha=0.3)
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
