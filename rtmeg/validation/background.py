"""bDSSP when the whole cortex is active, which the paper does not test."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import finish, panels
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation.bdssp import DEEP, DEEP_MOMENT
from rtmeg.validation.measures import PAPER, correlation, cube, fit, share_kept
from rtmeg.validation.section import Row, Section

SIZE, MOMENT = 3, 5e-8
METHODS = {
    "none": "No filter",
    "paper": "bDSSP as published",
    "live": "bDSSP with the defaults",
    "unguarded": "bDSSP with guard = false",
    "lcmv": "LCMV",
}
STYLES = (("o-C0", 8), ("s-C1", 5), ("^--C2", 4), ("v:C4", 4), ("d-C3", 4))
SETUP = (
    "Neuromag helmet with channel gains off by 0.3%. The deep source of Table 1 has 50 nAm. The "
    f"background has {SIZE} times the sensors' noise, however many cortical sources share it. "
    "Each filter is fitted on 10 s and scored on the next 10 s, as in live use. The deep source's "
    "time course is read from the channels with its true field as the weights, or else by an LCMV "
    "beamformer on the same region, given the true orientation."
)


def _trial(scene: Scene, count: int) -> Array:
    """For each method: correlation with the source, background removed in dB, and source kept."""
    field = scene.dipoles(DEEP, MOMENT * DEEP_MOMENT / np.linalg.norm(DEEP_MOMENT))[0]
    course, background = scene.rhythms([12]), scene.background(SIZE, count)
    past, future = np.split(course * field + background + scene.noise(), 2)
    course, background = course[len(past) :], background[len(past) :]
    region, white = cube(DEEP, 20), field / scene.unit
    matrices = (
        np.eye(len(field)),
        fit(scene, past, "bdssp", region=region, **PAPER).matrix,
        fit(scene, past, "bdssp", region=region).matrix,
        fit(scene, past, "bdssp", region=region, guard=False).matrix,
    )
    scores = [
        [
            correlation(future @ (matrix.T @ (white / scene.unit))[:, None], course),
            20 * np.log10(scene.size(background) / scene.size(background @ matrix.T)),
            share_kept(matrix @ field / scene.unit, white),
        ]
        for matrix in matrices
    ]
    beamformer = fit(
        scene, past, "lcmv", regions={"deep": region | {"orientation": DEEP_MOMENT}}
    ).matrix
    return np.array([*scores, [abs(correlation(future @ beamformer.T, course)), np.nan, np.nan]])


def study(quick: bool) -> Section:
    scene = Scene(helmet(), 20)
    counts, repeats = ((2, 300), 1) if quick else ((2, 5, 10, 20, 50, 100, 300, 600), 3)
    scores = np.median([[_trial(scene, n) for n in counts] for _ in range(repeats)], axis=0)
    few, many = scores[0], scores[counts.index(300)]
    rows = []
    for index, key in enumerate(("paper", "live", "unguarded"), 1):
        name = METHODS[key]
        rows += [
            Row(f"{key}_few", f"{name}: background removed, 2 sources", few[index, 1], "{:.1f} dB"),
            Row(f"{key}_many", f"{name}: the same, 300 sources", many[index, 1], "{:.1f} dB"),
            Row(f"{key}_kept", f"{name}: deep source kept, 300 sources", many[index, 2], "{:.0%}"),
        ]  # fmt: skip
    for (key, name), score in zip(METHODS.items(), many, strict=True):
        what = f"{name}: correlation with the deep source, 300 sources"
        rows.append(Row(f"{key}_correlation", what, score[0]))
    figure, axes = panels(3)
    labels = ("Correlation with the deep source", "Background removed (dB)", "Deep source kept")
    for column, (each, label) in enumerate(zip(axes, labels, strict=True)):
        for index in (1, 2, 3) if column else range(len(METHODS)):
            style, size = STYLES[index]
            each.semilogx(counts, scores[:, index, column], style, ms=size)
        each.set(xlabel="Background sources", ylabel=label)
        each.set_xticks(counts, map(str, counts), fontsize=8)
        each.minorticks_off()
        each.set_ylim(*((-1, None) if column == 1 else (0, 1.05)))
    names = list(METHODS.values())
    figure.legend(axes[0].lines, names, loc="outside upper center", ncols=5, fontsize=8)
    shown = [finish(figure, f"Median over the backgrounds drawn: {repeats} for each count.")]
    title = "bDSSP against hundreds of sources"
    return Section("background", title, "No published counterpart", SETUP, rows, shown)
