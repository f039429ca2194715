"""Sekihara et al. 2018, sections 5.1 and 6: the two dipole pairs of the phantom, simulated."""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation import plots
from rtmeg.validation.measures import PAPER, VOXEL, Scanner, cube, fit, ratio, scaled, share_kept
from rtmeg.validation.section import Row, Rule, Section

SNR, GAIN_ERROR = 4.5, 0.01
SETUP = (
    "The paper measured a phantom; here it is simulated. The superficial dipole carries 11 Hz and "
    "the deep one 15 Hz, modulated at 1 Hz, for 2 s; the region is a 1 cm cube. Pair 1 is "
    "parietal, perpendicular, 2 cm apart and 16 to 1 in field; pair 2 is temporal, parallel, 4 cm "
    "apart and 8 to 1. Assumed: a CTF helmet of 151 channels for the paper's 160, the outer "
    f"dipoles 7 cm from the centre, SNR {SNR}, and channel gains that are off by "
    f"{GAIN_ERROR:.0%}. The paper estimated its suppression from the blur of an image; ours is "
    "the superficial field's amplitude before over after."
)


@dataclass(frozen=True)
class Pair:
    places: Array
    """Superficial, then deep."""
    moments: Array
    excess: float


PAIRS = (
    Pair(np.array([[0, 0, 0.07], [0, 0, 0.05]]), np.array([[1.0, 0, 0], [0, 1, 0]]), 16),
    Pair(np.array([[0.07, 0, 0], [0.03, 0, 0]]), np.array([[0.0, 0, 1], [0, 0, 1]]), 8),
)


def _record(scene: Scene, pair: Pair) -> tuple[Array, Array, Array]:
    """The deep dipole's field, the superficial one's, and their sum with noise."""
    turn, fields = 2 * np.pi * scene.times, scene.dipoles(pair.places, 1e-8 * pair.moments)
    deep = np.outer(np.sin(15 * turn) * (1 - np.cos(turn)), fields[1])
    superficial = scaled(np.outer(np.sin(11 * turn), fields[0]), deep, pair.excess)
    return deep, superficial, deep + superficial + scaled(scene.noise(), deep, 1 / SNR)


def _complementary(scene: Scene) -> float:
    """The superficial field over the deep one that cbDSSP leaves of pair 1."""
    pair = PAIRS[0]
    deep, superficial, data = _record(scene, pair)
    matrix = fit(scene, data, "cbdssp", region=cube(pair.places[0], 10), center=False).matrix
    return ratio(superficial @ matrix.T, deep @ matrix.T)


def study(quick: bool) -> Section:
    info = helmet("ctf151")
    scene, exact = Scene(info, 2, gain_error=GAIN_ERROR), Scene(info, 2, gain_error=0)
    scanner = Scanner.through(scene, np.zeros(3), 2 * VOXEL if quick else VOXEL)
    rows, shown = [], []
    for number, pair, published_cm in zip((1, 2), PAIRS, (0.5, 2.5), strict=True):
        deep, superficial, data = _record(scene, pair)
        operator = fit(scene, data, "bdssp", region=cube(pair.places[1], 10), **PAPER)
        output = data @ operator.matrix.T
        rows += [
            Row(f"suppression{number}", f"Pair {number}: suppression of the superficial dipole",
                ratio(superficial, superficial @ operator.matrix.T), "{:.0f}-fold",
                *(("400-fold", Rule(low=400)) if number == 2 else ("", None))),
            Row(f"kept{number}", f"Pair {number}: amplitude of the deep dipole that is kept",
                share_kept(output, deep), "{:.0%}", "recovered", Rule(0.9, 1.1)),
            Row(f"error{number}", f"Pair {number}: localisation error",
                scanner.error_cm(output, pair.places[1]), "{:.1f} cm", f"{published_cm} cm",
                Rule(high=published_cm)),
        ]  # fmt: skip
        signals = {"Deep dipole alone": data - superficial, "Both dipoles": data, "bDSSP": output}
        shown.append(plots.traces(scene.times, signals, f"Pair {number}."))
    rows.append(
        Row("cbdssp", "Pair 1 by cbDSSP: superficial over deep field that is left",
            _complementary(scene), "{:.1f}", "fails", Rule(low=1),
            f"With exact channel gains it is {_complementary(exact):.3f}.")
    )  # fmt: skip
    title = "bDSSP: the phantom's dipole pairs"
    source = "Sekihara et al. 2018, sections 5.1 and 6"
    return Section("phantom", title, source, SETUP, rows, shown)
