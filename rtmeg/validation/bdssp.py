"""Sekihara et al. 2018, sections 4, 6 and 7: one deep source under two superficial ones."""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import Plot, finish, panels
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation import plots
from rtmeg.validation.measures import (
    PAPER,
    Scanner,
    correlation,
    cube,
    directions,
    fit,
    millimetres,
    ratio,
    scaled,
)
from rtmeg.validation.section import Row, Rule, Section

CENTRE = np.array([0.1, 0, 6.3])
DEEP, DEEP_MOMENT = (np.array([2.9, -1.4, 9.3]) - CENTRE) / 100, np.array([0.0, 1, 1])
SUPERFICIAL = (np.array([[0.4, 0.1, 13.3], [2.4, 2.6, 11.3]]) - CENTRE) / 100
SUPERFICIAL_MOMENTS = np.array([[1.0, -1, 0], [1, 0, 1]])
MISMATCHES_CM = (0.5, 1.0, 1.5)
BAND = Rule(0.8, 0.9)
SETUP = (
    "CTF helmet, the sources of the paper's Table 1, 2400 samples, a 2 cm cube as the region, and "
    "SNR 4.5 and SIR 0.05 unless stated. Φ is the mean correlation over channels with the deep "
    "source plus noise of the same level, drawn anew. Positions come from an adaptive beamformer "
    "on a 0.5 cm grid. Assumed: independent rhythms, the helmet centred on the sphere, and random "
    "deep sources 3 to 5 cm from its centre, in the upper half."
)


@dataclass(frozen=True)
class Trial:
    deep: Array
    superficial: Array
    noise: Array
    truth: Array

    @property
    def data(self) -> Array:
        return np.asarray(self.deep + self.superficial + self.noise)


def _ceiling(trial: Trial) -> float:
    """Φ if the superficial sources were removed and nothing else changed."""
    return correlation(trial.deep + trial.noise, trial.truth)


class DeepExperiment:
    def __init__(self) -> None:
        self.scene = Scene(helmet("ctf275"), 2.4, gain_error=0)
        self.scanner = Scanner.through(self.scene, DEEP)

    def trial(
        self, sir: float = 0.05, snr: float = 4.5, place: Array = DEEP, moment: Array = DEEP_MOMENT
    ) -> Trial:
        scene = self.scene
        courses = scene.rhythms([12, 7, 21])
        deep = courses[:, :1] @ scene.dipoles(place, 1e-8 * moment)
        superficial = courses[:, 1:] @ scene.dipoles(SUPERFICIAL, SUPERFICIAL_MOMENTS)
        noise, other = (scaled(scene.noise(), deep, 1 / snr) for _ in range(2))
        return Trial(deep, scaled(superficial, deep, 1 / sir), noise, deep + other)

    def bdssp(self, trial: Trial, centre: Array = DEEP) -> Array:
        operator = fit(self.scene, trial.data, "bdssp", region=cube(centre, 20), **PAPER)
        return np.asarray(trial.data @ operator.matrix.T)

    def score(self, trial: Trial, place: Array, mismatch_cm: float) -> tuple[float, float, float]:
        """Φ, the localisation error, and the Φ of a perfect removal."""
        output = self.bdssp(trial, place + mismatch_cm / 100 * directions(self.scene.rng, 1)[0])
        error = self.scanner.error_cm(output, place)
        return correlation(output, trial.truth), error, _ceiling(trial)

    def random(self) -> tuple[float, float, float]:
        rng = self.scene.rng
        radial, moment = directions(rng, 2)
        place = np.array([*radial[:2], abs(radial[2])]) * rng.uniform(0.03, 0.05)
        return self.score(self.trial(place=place, moment=moment), place, rng.uniform(0, 1))


def study(quick: bool) -> Section:
    run = DeepExperiment()
    even, weak, noisy = run.trial(sir=1), run.trial(), run.trial(snr=1.5)
    cleaned, error_cm = run.bdssp(weak), run.scanner.error_cm
    shifted = np.array(
        [
            [run.score(weak, DEEP, cm) for _ in range(2 if quick else 50)]
            for cm in MISMATCHES_CM
        ]
    )  # fmt: skip
    random = np.array([run.random() for _ in range(6 if quick else 100)])
    phi, far = correlation(cleaned, weak.truth), shifted[-1].mean(0)
    in_band = np.mean((random >= BAND.low) & (random <= BAND.high), axis=0)
    cm = "{:.1f} cm"
    rows = [
        Row("phi_even", "Φ at SIR 1", correlation(run.bdssp(even), even.truth), "{:.2f}", "0.85",
            BAND, f"A perfect removal gives {_ceiling(even):.2f}.", _ceiling(even) < BAND.low),
        Row("phi", "Φ at SIR 0.05", phi, "{:.2f}", "0.85", BAND,
            f"Before bDSSP it is {correlation(weak.data, weak.truth):.2f}. A perfect removal gives "
            f"{_ceiling(weak):.2f}, because the noise differs. The paper does not say whether "
            "its truth holds the very same noise; Φ is then "
            f"{correlation(cleaned, weak.deep + weak.noise):.2f}. Against a truth without noise it "
            f"is {correlation(cleaned, weak.deep):.2f}.", _ceiling(weak) < BAND.low),
        Row("phi_share", "The same Φ over that of a perfect removal", phi / _ceiling(weak),
            "{:.0%}", "close to the truth", Rule(0.95, 1.05)),
        Row("error", "Localisation error", error_cm(cleaned, DEEP), cm, "0 cm", Rule(0, 0),
            f"Before bDSSP the image peaks {error_cm(weak.data, DEEP):.1f} cm away."),
        Row("noisy", "Localisation error at SNR 1.5", error_cm(run.bdssp(noisy), DEEP), cm,
            "0.7 cm", Rule(high=0.71)),
        Row("shift_phi", f"Region 1.5 cm off: change of Φ (mean of {shifted.shape[1]})",
            far[0] - phi, "{:+.3f}", "very small", Rule(-0.05, 0.05)),
        Row("shift_error", "Region 1.5 cm off: localisation error", far[1], cm, "very small",
            Rule(high=0.5)),
        Row("random_band", f"{len(random)} random deep sources: Φ from 0.8 to 0.9", in_band[0],
            "{:.0%}", "96%", Rule(low=0.9),
            f"{np.mean(random[:, 0] > BAND.high):.0%} lie above the band and "
            f"{np.mean(random[:, 0] < BAND.low):.0%} below. A perfect removal puts "
            f"{in_band[2]:.0%} in it.", in_band[2] < 0.9),
        Row("random_share", "The same: Φ within 5% of a perfect removal's",
            float(np.mean(abs(random[:, 0] / random[:, 2] - 1) < 0.05)), "{:.0%}"),
        Row("random_near", "The same: located within 0.8 cm", float(np.mean(random[:, 1] < 0.8)),
            "{:.0%}", "97%", Rule(low=0.9)),
    ]  # fmt: skip
    rivals, comparison = _rivals(run.scene, even)
    signals = {"Deep source and noise": weak.truth, "All sources": weak.data, "bDSSP": cleaned}
    shown = [
        plots.traces(run.scene.times, signals, "SIR 0.05."),
        _trials(shifted, random),
        comparison,
    ]
    title = "bDSSP: a deep source under two superficial ones"
    source = "Sekihara et al. 2018, sections 4, 6 and 7"
    return Section("bdssp", title, source, SETUP, rows + rivals, shown)


def _rivals(scene: Scene, trial: Trial) -> tuple[list[Row], Plot]:
    """cbDSSP and beamspace SSS on the data of SIR 1."""
    cover = {"center_mm": millimetres(SUPERFICIAL.mean(0)), "size_mm": [30, 35, 30]}
    data = trial.data

    def gain(matrix: Array) -> float:
        return ratio(trial.deep @ matrix.T, trial.superficial @ matrix.T)

    ours = fit(scene, data, "bdssp", region=cube(DEEP, 20), **PAPER).matrix
    complement = fit(scene, data, "cbdssp", region=cover, center=False)
    sss = [fit(scene, data, "sss", int_order=order, ext_order=0).matrix for order in (1, 2, 3)]
    gains = [gain(matrix) for matrix in sss]
    rows = [
        Row("gain", "SIR 1: gain in SIR (amplitude) by bDSSP", gain(ours), "{:.1f}", "removed",
            Rule(low=10)),
        Row("cbdssp", "The same by cbDSSP, with a box around both superficial sources",
            gain(complement.matrix), "{:.1f}", "removed", Rule(low=10)),
        Row("sss", "The same by beamspace SSS, best of orders 1 to 3", max(gains), "{:.1f}",
            "some gain, much remains", Rule(1, 3),
            f"Orders 1, 2 and 3 give {gains[0]:.2f}, {gains[1]:.2f} and {gains[2]:.2f}."),
    ]  # fmt: skip
    signals = {
        "Deep source and noise": trial.truth,
        "bDSSP": data @ ours.T,
        "cbDSSP": data @ complement.matrix.T,
        "Beamspace SSS, order 1": data @ sss[0].T,
    }
    return rows, plots.traces(scene.times, signals, "SIR 1.")


def _trials(shifted: Array, random: Array) -> Plot:
    figure, axes = panels(2, 2, height=2.4)
    bins = [np.histogram_bin_edges(values, 20) for values in (random[:, ::2], random[:, 1])]
    for column, name in enumerate(("Φ", "Localisation error (cm)")):
        axes[column].plot(MISMATCHES_CM, shifted[..., column], ".", color="C0", alpha=0.3)
        axes[column].plot(MISMATCHES_CM, shifted[..., column].mean(1), "o-C1", label="Mean")
        axes[column].set(xlabel="Region's offset (cm)", ylabel=name, xticks=MISMATCHES_CM)
        axes[2 + column].hist(random[:, column], bins[column], label="bDSSP")
        axes[2 + column].set(xlabel=name, ylabel="Random sources")
    axes[0].axhline(shifted[0, 0, 2], color="black", lw=0.8, label="Perfect removal")
    axes[2].hist(random[:, 2], bins[0], histtype="step", color="black", label="Perfect")
    axes[1].set_ylim(-0.05, max(1, 1.1 * shifted[..., 1].max()))
    axes[2].axvspan(BAND.low, BAND.high, color="grey", alpha=0.15, zorder=0, label="Paper: 96%")
    axes[3].axvspan(0, 0.8, color="grey", alpha=0.15, zorder=0, label="Paper: 97%")
    return finish(figure, "Above: a misplaced region. Below: random deep sources.")
