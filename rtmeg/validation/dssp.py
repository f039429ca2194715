"""Sekihara et al. 2016, section 3.2 and figure 19: a stimulator near the brain."""

import mne
import numpy as np

from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.files.page import Plot, finish, panels
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from rtmeg.validation import plots
from rtmeg.validation.measures import HEAD, PAPER, Scanner, directions, fit, ratio, scaled
from rtmeg.validation.section import Row, Rule, Section

SOURCES = np.array([[0, -2, 10.3], [0, 2.5, 10.3], [0, 1, 7.3]]) / 100 - ORIGIN
OUTSIDE, BORDER = np.array([[-1, -1, -6], [-1, -1, 5]]) / 100 - ORIGIN
BOX = HEAD | {"source_region": {"center_mm": [0, 0, 90], "size_mm": [90, 100, 80]}}
ALONG_X = np.array([1.0, 0, 0])
ISR, SNR = 100, 10
PLANE_Y, PLANE_Z = np.linspace(-5, 5, 21), np.linspace(5.3, 12.3, 15)
SETUP = (
    "CTF helmet, the paper's three sources and source space, 1200 samples, and one interfering "
    "dipole with 100 times their field: below the head, or on the border of the source space. "
    "DSSP runs with the published settings (20 and 20 components, threshold 0.99). Assumed: "
    f"independent rhythms, all dipoles along x, and noise at 1/{SNR} of the signal. The error is "
    "the distance from the interference-free data, over the size of the signal."
)


class InterferenceExperiment:
    def __init__(self) -> None:
        self.scene = scene = Scene(helmet("ctf275"), 1.2, gain_error=0)
        courses = scene.rhythms([9, 17, 26, 40])
        self.signal = courses[:, :3] @ scene.dipoles(SOURCES, np.tile(1e-8 * ALONG_X, (3, 1)))
        self.clean = self.signal + scaled(scene.noise(), self.signal, 1 / SNR)
        self.outside, self.border = (
            scaled(courses[:, 3:] @ scene.dipoles(place, ALONG_X), self.signal, ISR)
            for place in (OUTSIDE, BORDER)
        )

    def dssp(self, interference: Array, **settings: object) -> tuple[Array, offline.Operator]:
        data = self.clean + interference
        operator = fit(self.scene, data, "dssp", head=BOX, **settings)
        return data @ operator.matrix.T, operator

    def error(self, output: Array) -> float:
        return ratio(output - self.clean, self.signal)

    def ssp(self, offset: Array) -> Array:
        """The matrix that projects out a dipole assumed at `offset` from the true one."""
        raw, names = self.scene.raw(self.clean[:10]), self.scene.sensors.names
        fields = self.scene.dipoles(np.tile(OUTSIDE + offset, (3, 1)), np.eye(3))
        vectors = np.linalg.svd(fields, full_matrices=False)[2][:2]
        stored = {"nrow": 2, "ncol": len(names), "row_names": None, "col_names": names}
        raw.add_proj(mne.Projection(data=stored | {"data": vectors}))
        return offline.fit(raw, "ssp", head=HEAD).matrix


def study(quick: bool) -> Section:
    run = InterferenceExperiment()
    outside, operator = run.dssp(run.outside, **PAPER)
    border, at_border = run.dssp(run.border, **PAPER)
    sizes = (10, 20, 40) if quick else (5, 10, 15, 20, 25, 30, 40, 50, 60, 80)
    swept = {
        name: [run.dssp(interference, dimension=size, **PAPER)[0] for size in sizes]
        for name, interference in (("below the head", run.outside), ("on the border", run.border))
    }
    errors = {name: [run.error(output) for output in each] for name, each in swept.items()}
    best = int(np.argmin(errors["on the border"]))
    scanner = Scanner(run.scene, SOURCES)

    def intensity(output: Array) -> float:
        return float(np.mean(scanner.amplitude(output) / scanner.amplitude(run.clean)))

    turns = directions(run.scene.rng, 3 if quick else 20)
    ssp = {
        mm: [run.ssp(mm * 1e-3 * turn) for turn in (turns if mm else turns[:1])] for mm in (0, 1, 3)
    }
    left = {
        mm: float(np.median([ratio(run.outside @ matrix.T, run.signal) for matrix in matrices]))
        for mm, matrices in ssp.items()
    }
    percent, small = "{:.1%}", Rule(high=0.1)
    rows = [
        Row("rank", "Components removed, r", operator.report["rank_removed"], "{:.0f}", "1",
            Rule(1, 1)),
        Row("error", "Error after DSSP", run.error(outside), percent, "almost none", small),
        Row("intensity", "Dipoles' amplitude in the image, against no interference",
            intensity(outside), "{:.0%}", "almost unchanged", Rule(0.9, 1.1)),
        Row("live", "Error with rtmeg's defaults instead",
            run.error(run.dssp(run.outside)[0]), percent),
        Row("border_rank", "On the border: components removed", at_border.report["rank_removed"],
            "{:.0f}", "interference removed", Rule(low=1)),
        Row("border_error", "On the border: error after DSSP", run.error(border), percent),
        Row("border_intensity", "On the border: sources' amplitude in the image",
            intensity(border), "{:.0%}", "clearly reduced", Rule(high=0.9),
            f"The subspace has {at_border.report['dimension']} dimensions. With {sizes[best]}, "
            f"which gives the least error, it is {intensity(swept['on the border'][best]):.0%}."),
        Row("ssp0", "SSP at the exact position: interference left, over the signal", left[0],
            percent, "removed", small),
        *(
            Row(f"ssp{mm}", f"SSP {mm} mm off (median of {len(turns)} directions)", left[mm],
                "{:.0%}", "not removed", Rule(low=0.1))
            for mm in (1, 3)
        ),
    ]  # fmt: skip
    data = run.clean + run.outside
    signals = {
        "No interference": run.clean,
        "With interference": data,
        "After DSSP": outside,
        "After SSP, 1 mm off": data @ ssp[1][0].T,
    }
    images = {"No interference": run.clean, "DSSP, below the head": outside}
    shown = [
        plots.traces(run.scene.times, signals, "The interferer lies below the head."),
        _images(run.scene, images | {"DSSP, on the border": border}),
        _sweep(sizes, errors, operator.report["dimension"]),
    ]
    title = "DSSP: interference 100 times the signal"
    return Section("dssp", title, "Sekihara et al. 2016, sections 3.2 and 6", SETUP, rows, shown)


def _images(scene: Scene, signals: dict[str, Array]) -> Plot:
    y, z = np.meshgrid(PLANE_Y, PLANE_Z)
    scanner = Scanner(scene, np.stack([0 * y, y, z], -1).reshape(-1, 3) / 100 - ORIGIN)
    images = [scanner.amplitude(signal).reshape(y.shape) for signal in signals.values()]
    figure, axes = panels(len(images), height=2.6, sharey=True)
    for each, title, image in zip(axes, signals, images, strict=True):
        mesh = each.pcolormesh(y, z, image / images[0].max(), vmin=0, vmax=1, cmap="Blues")
        each.plot(*(100 * (SOURCES + ORIGIN)[:, 1:].T), "o", ms=15, mfc="none", mec="C1")
        each.set(title=title, xlabel="y (cm)", aspect="equal")
    axes[0].set_ylabel("z (cm)")
    figure.colorbar(mesh, ax=axes, label="Relative amplitude", shrink=0.8)
    return finish(figure, "Beamformer images of the plane x = 0. Rings mark the sources.")


def _sweep(sizes: tuple[int, ...], errors: dict[str, list[float]], automatic: int) -> Plot:
    figure, (axes,) = panels(1, height=2.7)
    for name, values in errors.items():
        axes.semilogy(sizes, 100 * np.array(values), "o-", label=f"Interferer {name}")
    axes.axvline(automatic, color="grey", ls=":", label="Automatic dimension")
    axes.set(xlabel="Dimension of the signal subspace", ylabel="Error (% of the signal)")
    return finish(figure, "The paper gives no rule for this dimension.")
