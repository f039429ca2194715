"""Sekihara et al. 2016, section 3.1: a volley along the spinal cord under a flat array."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import orthonormal, reject
from rtmeg.files.page import Plot, finish, panels
from rtmeg.geometry.coils import Coils
from rtmeg.geometry.table import magnetometers
from rtmeg.simulation.scene import Scene
from rtmeg.validation import plots
from rtmeg.validation.measures import PAPER, directions, fit, ratio, scaled
from rtmeg.validation.section import Row, Rule, Section

SFREQ, SECONDS, LATENCY = 40_000, 0.02, 200
SPEED, DEPTH = 60.0, 0.07
X, Y = np.linspace(-0.07, 0.07, 8), np.linspace(-0.045, 0.045, 5)
FREE = {"model": "free", "source_region": {"center_mm": [0, 0, -70], "size_mm": [160, 120, 0]}}
LOWER = {"threshold": 0.95}
NAMES = ("Leading", "Trailing", "Left", "Right")
PLACES = np.array([[0, 0, 0], [0, -0.03, 0], [-0.015, -0.015, 0], [0.015, -0.015, 0]])
MOMENTS = 1e-8 * np.array([[0, 1, 0], [0, -1, 0], [1, 0, 0], [-1, 0, 0]])
ISR, SNR, ARTIFACTS = 12, 10, 6
SETUP = (
    "40 vector sensors over 14 × 9 cm, and four currents that pass 7 cm below them in free space. "
    "The paper prints a speed of 60 cm/s, but its sources cover 30 cm in 5 ms, so 60 m/s is used. "
    "Its artifact was recorded. Ours is simulated, at the same 12 times the signal: six currents "
    "in the arm, each with a damped oscillation of its own. Assumed: 20 ms at 40 kHz, and noise "
    f"at 1/{SNR} of the signal. In place of the paper's source images, the four strengths are "
    "fitted at their true positions to the field at 5 ms."
)


def _volley(coils: Coils, time: float) -> Array:
    """The fields (4, channels) of the four currents."""
    places = PLACES + np.array([0, SPEED * time - 0.3, -DEPTH])
    fields: Array = np.einsum("cnk,nk->nc", coils.current_dipoles(places), MOMENTS)
    return fields


def _artifact(scene: Scene, coils: Coils) -> tuple[Array, Array]:
    """Time courses and fields."""
    rng, times = scene.rng, scene.times[:, None]
    places = rng.uniform([-0.35, -0.3, -0.12], [-0.15, -0.05, -0.04], (ARTIFACTS, 3))
    fields = np.einsum("cnk,nk->nc", coils.current_dipoles(places), directions(rng, ARTIFACTS))
    phases = rng.uniform(0, 2 * np.pi, ARTIFACTS)
    waves = np.cos(2 * np.pi * rng.uniform(0, 1500, ARTIFACTS) * times + phases)
    courses = waves * np.exp(-times / rng.uniform(1e-3, 3e-3, ARTIFACTS))
    return courses, fields / np.linalg.norm(fields, axis=1, keepdims=True)


def study(quick: bool) -> Section:
    places = np.repeat([[x, y, 0] for y in Y for x in X], 3, axis=0)
    names = [f"S{index}" for index in range(len(places))]
    info = magnetometers(names, places, np.tile(np.eye(3), (len(places) // 3, 1)), SFREQ)
    scene = Scene(info, SECONDS, gain_error=0)
    coils = Coils(scene.sensors)
    signal = np.array([_volley(coils, time).sum(0) for time in scene.times])
    unmix = np.linalg.pinv(_volley(coils, scene.times[LATENCY]))
    trials, ranks, parts = [], [], []
    for _ in range(5 if quick else 30):
        clean = signal + scaled(scene.noise(), signal, 1 / SNR)
        courses, fields = _artifact(scene, coils)
        artifact = scaled(courses @ fields, signal, ISR)
        data = clean + artifact
        operators = [fit(scene, data, "dssp", head=FREE, **s) for s in (PAPER, PAPER | LOWER, {})]
        ranks.append(operators[0].report["rank_removed"])
        published, _, defaults = matrices = [operator.matrix.T for operator in operators]
        parts.append([[ratio(x, signal) for x in (artifact @ m, signal @ m - signal)]
                      for m in matrices])  # fmt: skip
        ideal = reject(data, orthonormal(courses))
        trials.append([clean, data, data @ published, ideal, data @ defaults])
    maps = np.array([[each[LATENCY] for each in trial] for trial in trials])
    strengths = maps @ unmix
    worst = np.median(abs(strengths - 1).max(2), axis=0)
    alike = np.median([[np.corrcoef(m, signal[LATENCY])[0, 1] for m in t] for t in maps], axis=0)
    error = np.median([[ratio(each - t[0], signal) for each in t] for t in trials], axis=0)
    left, changed = np.median(parts, axis=0).T
    alone = fit(scene, clean, "dssp", head=FREE, **PAPER).matrix
    lost = ratio(signal @ alone.T - signal, signal)
    ideally = "Projecting out the artifact's true time courses gives"
    rows = [
        Row("rank", f"Components removed (all figures: median of {len(ranks)} artifacts)",
            float(np.median(ranks)), "{:.0f}", "6, of a recorded artifact"),
        Row("map", "Correlation of the field at 5 ms with the true one", alike[2], "{:.3f}",
            "close to the true map", Rule(low=0.95),
            f"Before DSSP it is {alike[1]:.2f}. {ideally} {alike[3]:.3f}. DSSP leaves artifact of "
            f"{left[0]:.0%} of the signal's size and changes {changed[0]:.0%} of the signal; with "
            f"a threshold of {LOWER['threshold']}, {left[1]:.0%} and {changed[1]:.0%}. Even with "
            f"no artifact it changes {lost:.0%} of this volley, which starts and ends outside "
            "the source space.", alike[3] >= 0.95 and lost > 0.1),
        Row("before", "Largest error among the four strengths, before DSSP", worst[1], "{:.0%}",
            "distorted", Rule(low=0.2)),
        Row("strengths", "The same after DSSP", worst[2], "{:.0%}", "four sources recovered",
            Rule(high=0.2), f"{ideally} {worst[3]:.0%}; noise alone gives {worst[0]:.0%}."),
        Row("error", f"Error over the whole record, over the signal ({ISR:.0%} before)", error[2],
            "{:.0%}", control=f"{ideally} {error[3]:.0%}."),
        Row("live", "The same with rtmeg's defaults", error[4], "{:.0%}"),
    ]  # fmt: skip
    titles = ("No artifact", "With artifact", "After DSSP")
    first = {title: each[:400] for title, each in zip(titles, trials[0], strict=False)}
    shown = [
        plots.traces(scene.times[:400], first, "The first artifact drawn."),
        _maps(titles, maps[0], strengths),
    ]
    title = "DSSP: a flat array over the spinal cord"
    return Section("spinal", title, "Sekihara et al. 2016, section 3.1", SETUP, rows, shown)


def _maps(titles: tuple[str, ...], maps: Array, strengths: Array) -> Plot:
    figure, axes = panels(4, height=2.5)
    for each, title, field in zip(axes, titles, maps, strict=False):
        normal = field[2::3].reshape(len(Y), len(X))
        levels = np.linspace(-1, 1, 14) * abs(normal).max()
        each.contourf(100 * X, 100 * Y, normal, levels, cmap="RdBu_r")
        each.set(title=title, xlabel="x (cm)", ylabel="y (cm)")
    axes[3].plot(strengths[:, 2].T, "o", color="C0", alpha=0.4, ms=4)
    axes[3].axhline(1, color="black", lw=0.8)
    axes[3].set_xticks(range(4), NAMES, fontsize=8)
    axes[3].set(title="Fitted over true strength", xlim=(-0.5, 3.5))
    axes[3].update_datalim([(0, 0)])
    axes[3].autoscale_view()
    caption = "The normal field at 5 ms, each map on its own scale, and the currents after DSSP,"
    return finish(figure, f"{caption} with one dot for each artifact.")
