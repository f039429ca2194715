"""Three kinds of patient in a noisy room: rtmeg beside offline tSSS and the best fixed filter."""

from collections.abc import Mapping

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt, welch

from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.files.page import Plot, finish, panels
from rtmeg.simulation import interference
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation.measures import HEAD
from rtmeg.validation.section import Row, Section

KINDS = {"vns": "Vagus nerve stimulator", "braces": "Dental braces", "dbs": "Deep brain stimulator"}
SECONDS, SCORED_S, BURSTS_S = 36, (12, 35), ((9, 16), (27, 33))
CORRELATIONS = (0.98, 0.9)
"""tSSS is given the better of these limits in each scene."""
METHODS = {
    "none": "No cleaning",
    "paper": "DSSP as published, live",
    "tsss": "MNE's tSSS, offline",
    "live": "rtmeg's dssp, live",
    "clean": "rtmeg clean, offline",
    "oracle": "Best fixed filter, given the truth",
}
SETUP = (
    "Neuromag helmet with gains off by 0.5 %, and uneven, coloured sensor noise. The brain is 200 "
    "cortical dipoles at three times that noise. The room and the heart are at three times the "
    "brain, a stimulator's parts at 20 to 30 times, and braces at 50 times. Each figure is the "
    "error over the brain's signal from second 12 to 35, after each channel's mean is subtracted "
    "and both are filtered from 1 to 70 Hz. The error of tSSS is taken against MNE's own SSS of "
    "the recording without interference, with 10 s windows and the better of the correlation "
    "limits 0.98 and 0.9. The best fixed filter is the Wiener filter from the true covariances."
)


class PatientTrial:
    """One simulated patient. Signals are (samples, channels), in SI units."""

    def __init__(self, info: mne.Info, kind: str, seed: int, gain_error: float = 0.005) -> None:
        self.scene = scene = Scene(info, SECONDS, seed, gain_error=gain_error)
        self.brain = interference.signal(scene.waking_parts())
        self.truth = self.brain + scene.uneven_noise()
        steady, pulses = interference.metal(scene, kind)
        self.data = self.truth + interference.signal(interference.room(scene))
        self.data += interference.signal(steady)
        if pulses:
            on = sum((a <= scene.times) & (scene.times < b) for a, b in BURSTS_S)
            self.data += interference.signal(pulses) * np.asarray(on)[:, None]
        self._size = scene.size(self.scored(self.brain))

    def scored(self, signal: Array) -> Array:
        """The stretch and the band that count."""
        sfreq = self.scene.sfreq
        sos = butter(2, [1, 70], "band", fs=sfreq, output="sos")
        start, stop = (round(time * sfreq) for time in SCORED_S)
        return np.asarray(sosfiltfilt(sos, (signal - signal.mean(0)).T).T[start:stop])

    def decibels(self, error: Array) -> float:
        return float(20 * np.log10(self.scene.size(error) / self._size))

    def error(self, method: str) -> Array:
        """What `method`, a key of `METHODS`, gets wrong where it counts."""
        raw = self.scene.raw(self.data)
        if method == "oracle":
            return self._oracle()
        if method == "tsss":
            sss = self._maxwell(self.truth)
            tried = (
                self._maxwell(self.data, st_duration=10, st_correlation=c) for c in CORRELATIONS
            )
            return min((self.scored(out - sss) for out in tried), key=self.scene.size)
        if method == "clean":
            raw = offline.clean(raw, {"head": HEAD})
        elif method != "none":
            stream = {"method": "dssp", "preset": "paper" if method == "paper" else "live"}
            raw = offline.process(raw, {"head": HEAD, "streams": {"out": stream}})["out"]
        return self.scored(raw.get_data().T - self.truth)

    def _maxwell(self, signal: Array, **options: float) -> Array:
        out = mne.preprocessing.maxwell_filter(
            self.scene.raw(signal), self.scene.origin, bad_condition="ignore", **options
        )
        return np.asarray(out.get_data().T)

    def _oracle(self) -> Array:
        unit = self.scene.unit
        truth, artifact = (self.scored(x) / unit for x in (self.truth, self.data - self.truth))
        cov = artifact.T @ artifact
        return np.asarray(
            (artifact - (truth + artifact) @ np.linalg.solve(cov + truth.T @ truth, cov)) * unit
        )


def study(quick: bool) -> Section:
    methods = [name for name in METHODS if not (quick and name == "paper")]
    rows, shown = [], []
    for number, (kind, title) in enumerate(KINDS.items()):
        figures = []
        for seed in range(1 if quick else 2):
            trial = PatientTrial(helmet(), kind, 10 * seed + number)
            errors = {name: trial.error(name) for name in methods}
            figures.append([trial.decibels(error) for error in errors.values()])
            if not seed:
                shown.append(draw(trial, errors, title))
        rows += [
            Row(f"{kind}_{name}", f"{title}: {METHODS[name]}", value, "{:+.1f} dB")
            for name, value in zip(methods, np.mean(figures, axis=0), strict=True)
        ]
    setup = f"{SETUP} Patients of each kind, whose figures are averaged: {len(figures)}."
    return Section("patients", "Three kinds of patient", "rtmeg's own scenes", setup, rows, shown)


def draw(trial: PatientTrial, errors: Mapping[str, Array], title: str) -> Plot:
    figure, (before, after, spectra) = panels(3, height=2.9)
    scene, truth = trial.scene, trial.scored(trial.truth)
    colours = {"none": "0.3", "tsss": "C1", "live": "C0", "clean": "C2"}
    channel = int(np.argmax(errors["none"].std(0) * (np.array(scene.sensors.types) == "mag")))
    part = slice(round(3 * scene.sfreq), round(4.5 * scene.sfreq))
    times, true = SCORED_S[0] + scene.times[part], 1e12 * truth[part, channel]
    before.plot(times, true + 1e12 * errors["none"][part, channel], colours["none"], lw=0.7)
    before.set(title=f"{title}: input", xlabel="Time (s)", ylabel="Field (pT)")
    after.plot(times, true, "0.75", lw=3, label="Truth")
    after.plot(times, true + 1e12 * errors["live"][part, channel], "C0", lw=0.8, label="Live")
    after.set(title="After dssp", xlabel="Time (s)")
    curves = {"Brain": (trial.scored(trial.brain), "0.75", 3.0)}
    curves |= {METHODS[name]: (errors[name], colour, 1.0) for name, colour in colours.items()}
    for label, (signal, colour, width) in curves.items():
        freqs, density = welch((signal / scene.unit).T, scene.sfreq, nperseg=round(2 * scene.sfreq))
        band = (freqs >= 1) & (freqs <= 70)
        spectra.semilogx(
            freqs[band], 10 * np.log10(density.mean(0)[band]), colour, lw=width, label=label
        )
    spectra.set(title="Errors, and the brain", xlabel="Frequency (Hz)", ylabel="dB re noise²/Hz")
    spectra.set_ylim(top=spectra.get_ylim()[1] + 45)
    caption = f"{title}. The magnetometer with the most interference, from 1 to 70 Hz, and the mean"
    return finish(figure, f"{caption} spectra of all channels. Mind the vertical scales.")
