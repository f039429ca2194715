"""Özkurt 2009, section 4.2.1: a deep and a superficial dipole, against the separating radius."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import finish, panels
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation import plots
from rtmeg.validation.measures import directions, fit
from rtmeg.validation.section import Row, Rule, Section, near

PLACES = np.array([[4, 5, 3], [2, 3, -1]]) / 100
"""Superficial, then deep."""
ALONG_Z = np.array([[0, 0, 1e-8]] * 2)
NOISE = 10 ** (-30 / 20)
DEEP_GAIN, SUPERFICIAL_GAIN = 0.3331 / 0.1197, 30.9761 / 8.3518
SETUP = (
    "Neuromag helmet, order 8 without external terms, R = 9 cm and 30 dB of SNR. A dipole 7.1 cm "
    "from the centre is active for 200 ms, then an equal one at 3.7 cm. A part's SNR is the energy "
    "of its half over that of the other half, with magnetometers weighted by 100; the gain is that "
    "SNR after exSSS over before. The thesis omits the orientations. Ours are along z."
)


def in_turn(scene: Scene, fields: Array) -> Array:
    """A cycle of 5 Hz from the first of two fields, then one from the second."""
    first = scene.times < 0.2
    courses = np.sin(2 * np.pi * 5 * scene.times)[:, None] * np.column_stack([first, ~first])
    return np.asarray(courses @ fields)


def first_over_second(scene: Scene, signal: Array) -> float:
    first, second = np.split(signal, 2)
    return (scene.size(first) / scene.size(second)) ** 2


def study(quick: bool) -> Section:
    scene = Scene(helmet(), 0.4, gain_error=0)
    radii: Array = np.r_[1, 18, 25:86:6, 89] if quick else np.arange(1, 90)

    def record(moments: Array) -> Array:
        signal = in_turn(scene, scene.dipoles(PLACES, moments))
        return signal + scene.sized(scene.noise(), NOISE * scene.size(signal))

    def exsss(radius: float, **settings: object) -> Array:
        shared = {"ext_order": 0, "regularize": False, "outer_radius_mm": 90, "normalize": True}
        return fit(scene, data, "exsss", radius_mm=float(radius), **shared, **settings).matrix

    def gain(signal: Array, matrix: Array) -> float:
        """For the superficial dipole. That for the deep one is the reciprocal."""
        return first_over_second(scene, signal @ matrix.T) / first_over_second(scene, signal)

    data = record(ALONG_Z)
    deep = np.array([1 / gain(data, exsss(radius)) for radius in radii])
    sharp = np.array([1 / gain(data, exsss(radius, weights="sharp")) for radius in radii])
    outer = np.array([gain(data, exsss(radius, part="superficial")) for radius in radii])
    best = int(np.argmax(outer))
    smallest, peak = exsss(radii[0]), exsss(radii[best], part="superficial")
    others = (record(1e-8 * directions(scene.rng, 2)) for _ in range(10 if quick else 200))
    turned = np.array([[1 / gain(each, smallest), gain(each, peak)] for each in others])

    def spread(column: int, published: float) -> str:
        low, high = turned[:, column].min(), turned[:, column].max()
        verdict = "includes" if low <= published <= high else "does not reach"
        return (
            f"{len(turned)} random pairs of orientations give {low:.2f} to {high:.2f}, which "
            f"{verdict} the published figure."
        )

    before, after = (1 / first_over_second(scene, x) for x in (data, data @ smallest.T))
    plain = [np.sum(x[200:] ** 2) / np.sum(x[:200] ** 2) for x in (data, data @ smallest.T)]
    weighting = (
        f"The SNR goes from {before:.3f} to {after:.3f}; in the thesis, from 0.120 to 0.333. The "
        "gain depends on the magnetometers' weight, which this section of the thesis does not "
        f"state: with none it is {plain[1] / plain[0]:.2f}."
    )
    rows = [
        Row("deep", "Gain of the deep part at r = 0.1 cm", deep[0], "{:.2f}", f"{DEEP_GAIN:.2f}",
            near(DEEP_GAIN), f"{weighting} {spread(0, DEEP_GAIN)}",
            deep[0] <= DEEP_GAIN <= plain[1] / plain[0]),
        Row("wide", "Gain of the deep part at r = 8.9 cm", deep[-1], "{:.2f}", "1.02", near(1.015)),
        Row("superficial", "Best gain of the superficial part", outer[best], "{:.2f}",
            f"{SUPERFICIAL_GAIN:.2f}", near(SUPERFICIAL_GAIN), spread(1, SUPERFICIAL_GAIN),
            turned[:, 1].min() <= SUPERFICIAL_GAIN <= turned[:, 1].max()),
        Row("radius", "Radius of that best gain", radii[best] / 10, "{:.1f} cm", "6.4 cm",
            near(6.4)),
        Row("small", "Gain of the superficial part at r = 1.8 cm", outer[radii == 18][0], "{:.2f}",
            "1", near(1)),
        Row("sharp", "Sharp cut over eigenvalue weights: largest ratio of the deep gains",
            float(np.max(sharp / deep)), "{:.2f}", "never better", Rule(high=1.01)),
    ]  # fmt: skip
    figure, axes = panels(2)
    axes[0].plot(radii / 10, deep, label="Eigenvalue weights")
    axes[0].plot(radii / 10, sharp, label="Sharp cut")
    axes[0].plot([0.1, 8.9], [DEEP_GAIN, 1.015], label="Thesis", **plots.PUBLISHED)
    axes[1].plot(radii / 10, outer, label="Eigenvalue weights")
    axes[1].plot([1.8, 6.4], [1, SUPERFICIAL_GAIN], label="Thesis", **plots.PUBLISHED)
    for each, title in zip(axes, ("Deep part", "Superficial part"), strict=True):
        each.axhline(1, color="grey", lw=0.6)
        each.set(title=title, xlabel="Separating radius (cm)", ylabel="Gain in SNR")
    shown = [finish(figure, "Stars mark the values that the thesis gives in its text.")]
    title = "exSSS: deep and superficial parts"
    return Section("exsss", title, "Özkurt 2009, section 4.2.1", SETUP, rows, shown)
