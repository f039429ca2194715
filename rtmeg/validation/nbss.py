"""Rana et al. 2018: cross-talk between regions with minimum norm, nulling and NBSS."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import Plot, finish, panels
from rtmeg.geometry.head import sphere_lead
from rtmeg.methods.beamformers.constraints import ALPHAS
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from rtmeg.validation.measures import directions, fit, millimetres
from rtmeg.validation.section import Row, Rule, Section

METHODS = ("Minimum norm", "Nulling", "NBSS")
SHELL, DIPOLES, SAMPLES = 0.065, 30, 1000
LOADING = 0.05
"""The usual diagonal loading. The default regularisation is no part of the paper's method."""
PARIETAL = np.array([0.4, -0.55, 0.73])
FOUR = {"MT": (45, -48, 5), "STP": (60, -17, 8), "aud": (56, 4, 16), "DLPFC": (36, 45, 33)}
SETUP = (
    "Neuromag helmet. Unless stated, two regions of 1 cm radius lie 2 cm apart, L is 3, and noise "
    "is 0.1 of the signal (RNA). Each region is active for 1000 samples. The SIR is an output's "
    "power while its own region is active over that while another is, noise included; we read the "
    "paper's logarithm as dB. The paper used a person's cortex, head model and empty-room noise, "
    "and power over all orientations. Here the head is a sphere, the noise white, a region holds "
    f"{DIPOLES} independent random dipoles and gives one signed channel, so compare the order of "
    "the methods, not the levels. NBSS is reconstructed from the paper's text, and chooses α from "
    "the lead fields, without knowing the simulated sources."
)


@dataclass(frozen=True)
class Case:
    distance_cm: float = 2
    components: int = 3
    rna: float = 0.1
    radius_mm: float = 10


class Regions:
    """A recording in which the regions are active one after another."""

    def __init__(self, scene: Scene, centres: Array, radius_mm: float, rna: float) -> None:
        self._scene, rng, count = scene, scene.rng, len(centres) * DIPOLES
        self._regions = {
            f"r{index}": {"center_mm": millimetres(centre), "radius_mm": radius_mm}
            for index, centre in enumerate(centres)
        }
        offsets = directions(rng, count) * rng.uniform(size=(count, 1)) ** (1 / 3) * radius_mm / 1e3
        lead = sphere_lead(scene.sensors, ORIGIN, ORIGIN + centres.repeat(DIPOLES, 0) + offsets)
        fields = np.split(np.einsum("cnk,nk->nc", lead, directions(rng, count)), len(centres))
        self._fields = np.array([scene.sized(f, 1 / rna / np.sqrt(DIPOLES)) for f in fields])
        active = [rng.standard_normal((SAMPLES, DIPOLES)) @ each for each in self._fields]
        signal = np.vstack([0 * active[0], *active])
        self._data = signal + scene.noise(len(signal))

    def sir(self, method: str, **settings: Any) -> Array:
        """Each region's SIR in dB, from the expected powers in new data."""
        settings |= {} if method == "minimum_norm" else {"loading": LOADING}
        weights = fit(self._scene, self._data, method, regions=self._regions, **settings).matrix
        floor = np.sum((weights * self._scene.unit) ** 2, axis=1)
        power = np.sum((self._fields @ weights.T) ** 2, axis=1) + floor
        own = np.diag(power)
        return np.asarray(10 * np.log10(own / (power.sum(0) - own)))

    def by_alpha(self, alphas: tuple[float, ...]) -> Array:
        """(alphas, regions), with L = 3."""
        return np.array([self.sir("nulling", components=3, alpha=alpha) for alpha in alphas])

    def compare(self, components: int) -> Array:
        """(methods, regions)."""
        nulled = [self.sir("nulling", components=components, alpha=a) for a in (0.0, "sir")]
        return np.array([self.sir("minimum_norm"), *nulled])


def _trial(scene: Scene, cases: list[Case], alphas: tuple[float, ...]) -> tuple[Array, Array]:
    """For one random parietal place: the SIR (cases, methods), and the plain case's by α."""
    first = PARIETAL + 0.15 * directions(scene.rng, 1)[0]
    first /= np.linalg.norm(first)
    # Heading away from the helmet's rim keeps the farthest region under the sensors.
    heading = np.array([-0.6, 0.8, 0]) + 0.6 * directions(scene.rng, 1)[0]
    heading -= first * (heading @ first)
    heading /= np.linalg.norm(heading)
    recordings: dict[Case, Regions] = {}
    scores = []
    for case in cases:
        if (key := replace(case, components=0)) not in recordings:
            angle = 2 * np.arcsin(case.distance_cm / 200 / SHELL)
            centres = SHELL * np.array([first, np.cos(angle) * first + np.sin(angle) * heading])
            recordings[key] = Regions(scene, centres, case.radius_mm, case.rna)
        scores.append(recordings[key].compare(case.components).mean(1))
    return np.array(scores), recordings[Case(components=0)].by_alpha(alphas).mean(1)


def study(quick: bool) -> Section:
    scene = Scene(helmet(), 1, gain_error=0)
    sweeps: dict[str, dict[float, Case]] = {
        "Distance (cm)": {d: Case(distance_cm=d) for d in ((2, 10) if quick else (2, 4, 6, 8, 10))},
        "Components, L": {n: Case(components=n) for n in ((1, 3, 5) if quick else range(1, 6))},
        "Noise over signal": {x: Case(rna=x) for x in ((0.1, 10) if quick else (0.1, 1, 10))},
        "Radius (mm)": {r: Case(radius_mm=r) for r in (5, 10)},
    }
    cases = list(dict.fromkeys(case for sweep in sweeps.values() for case in sweep.values()))
    alphas: tuple[float, ...] = (0, 0.95) if quick else (0, 0.25, 0.5, 0.7, 0.8, 0.9, 0.95)
    results = [_trial(scene, cases, alphas) for _ in range(2 if quick else 12)]
    trials, tuned = (np.array(part) for part in zip(*results, strict=True))
    changed = int(np.sum(np.ptp(tuned, axis=1) > 1e-6))
    mean = dict(zip(cases, trials.mean(0), strict=True))
    error = dict(zip(cases, trials.std(0, ddof=1) / np.sqrt(len(trials)), strict=True))
    base, by_count = mean[Case()], {n: mean[c][1] for n, c in sweeps["Components, L"].items()}
    lead = np.diff(trials[:, cases.index(Case())], axis=1)[:, 0]
    doubt = lead.std(ddof=1) / np.sqrt(len(trials))
    four = Regions(scene, np.array(list(FOUR.values())) / 1e3, 10, 0.1)
    together = four.compare(3)
    alphas = alphas if quick else ALPHAS
    by_alpha = four.by_alpha(alphas)
    moved = int(np.sum(np.ptp(by_alpha, axis=0) > 1e-6))
    gains = {n: mean[c][2] - mean[c][1] for n, c in sweeps["Components, L"].items()}
    decibel, ahead = "{:.1f} dB", Rule(low=0.1)
    distances = np.array([mean[case] for case in sweeps["Distance (cm)"].values()])

    def all_three(case: Case) -> str:
        return "Minimum norm, nulling and NBSS: {:.1f}, {:.1f} and {:.1f} dB.".format(*mean[case])

    rows = [
        Row("nulling", f"At 2 cm: nulling over minimum norm (mean of {len(trials)} places)",
            base[1] - base[0], decibel, "higher", ahead,
            f"{all_three(Case())} The difference's standard error is {doubt:.1f} dB."),
        Row("nbss", "At 2 cm: NBSS over nulling", base[2] - base[1], decibel, "higher", ahead,
            "Our form of NBSS differs from nulling only where α changes which singular vectors "
            f"lead. The values tried, up to 0.95, do so at {changed} of {len(trials)} places. "
            "Choosing α by the simulated SIR, as the paper does, gains "
            f"{np.mean(tuned.max(1) - tuned[:, 0]):.1f} dB.", changed < len(trials) / 2),
        Row("nbss_best", "At 2 cm: NBSS over nulling, at the L where it gains most",
            max(gains.values()), decibel,
            control="By L: " + ", ".join(f"{x:.1f} dB at {n}" for n, x in gains.items()) + "."),
        Row("distances", "NBSS over nulling, at the distance where it gains least",
            float(np.min(distances[:, 2] - distances[:, 1])), decibel, "always higher", ahead,
            "From the nearest to the farthest: "
            + ", ".join(f"{x:.1f}" for x in distances[:, 2] - distances[:, 1])
            + " dB. See what α changes at 2 cm, above.", changed < len(trials) / 2),
        Row("far", "At 10 cm: nulling over minimum norm", distances[-1, 1] - distances[-1, 0],
            decibel, control=all_three(Case(distance_cm=10))),
        Row("one", "L = 1: nulling over minimum norm", by_count[1] - mean[Case(components=1)][0],
            decibel, "10.26 over 5.47", ahead, all_three(Case(components=1))),
        Row("components", "Best L for nulling", max(by_count, key=by_count.__getitem__), "{:.0f}",
            "2", Rule(2, 2),
            "By L: " + ", ".join(f"{x:.1f} dB at {n}" for n, x in by_count.items()) + "."),
        Row("noisy", "Noise 10 times the signal: nulling over minimum norm",
            mean[Case(rna=10)][1] - mean[Case(rna=10)][0], decibel, "1.71 over 0.81", ahead,
            all_three(Case(rna=10))),
        Row("radius_mne", "Radius 1 cm over 0.5 cm: minimum norm",
            base[0] - mean[Case(radius_mm=5)][0], decibel, "6.83 over 10.67", Rule(high=-0.1)),
        Row("radius", "Radius 1 cm over 0.5 cm: NBSS", base[2] - mean[Case(radius_mm=5)][2],
            decibel, "25.43 over 11.38", ahead,
            "At 0.5 cm, minimum norm, nulling and NBSS give {:.1f}, {:.1f} and {:.1f} dB.".format(
                *mean[Case(radius_mm=5)])),
        Row("four_nulling", "Four regions: those where nulling beats minimum norm",
            int(np.sum(together[1] > together[0])), "{:.0f}", "3", Rule(low=3)),
        Row("four_nbss", "Four regions: those where NBSS at its best α beats both",
            int(np.sum(by_alpha.max(0) > together[:2].max(0) + 1e-6)), "{:.0f}", "4", Rule(4, 4),
            f"Changing α changes the SIR in {moved} of the four.", moved < 4),
    ]  # fmt: skip
    figure, axes = panels(4, sharey=True)
    for each, (label, sweep) in zip(axes, sweeps.items(), strict=True):
        for index in range(3):
            values, bars = ([table[c][index] for c in sweep.values()] for table in (mean, error))
            each.errorbar(list(map(str, sweep)), values, bars, fmt="os^"[index] + "-", ms=4)
        each.set_xlabel(label)
    axes[0].set_ylabel("SIR (dB)")
    figure.legend(axes[0].containers, METHODS, loc="outside upper center", ncols=3, frameon=False)
    shown = [
        finish(figure, "Two regions: mean and standard error over the random places."),
        _four(alphas, by_alpha, together),
    ]
    title = "Nulling beamformer and NBSS"
    return Section("nbss", title, "Rana et al. 2018, simulations 1 and 2", SETUP, rows, shown)


def _four(alphas: tuple[float, ...], by_alpha: Array, together: Array) -> Plot:
    figure, axes = panels(4, height=2.7, sharey=True)
    for index, (each, name) in enumerate(zip(axes, FOUR, strict=True)):
        each.axhline(together[0, index], color="C0")
        each.axhline(together[1, index], color="C1")
        each.plot(alphas, by_alpha[:, index], "^-C2", ms=3)
        each.set(title=name, xlabel="α")
    axes[0].set_ylabel("SIR (dB)")
    figure.legend(axes[0].lines, METHODS, loc="outside upper center", ncols=3, frameon=False)
    caption = "Four regions, placed by us at roughly the paper's areas of the right hemisphere."
    return finish(figure, caption)
