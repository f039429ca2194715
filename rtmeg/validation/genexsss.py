"""Özkurt 2009, section 4.3.1: two dipoles at the same depth, told apart by a moved sphere."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import finish, panels
from rtmeg.simulation.scene import Scene, helmet
from rtmeg.validation import plots
from rtmeg.validation.exsss import ALONG_Z, NOISE, first_over_second, in_turn
from rtmeg.validation.measures import directions, fit, millimetres
from rtmeg.validation.section import Row, Rule, Section, near

PLACES = np.array([[2, 4, 3], [-3, 2, 4]]) / 100
CENTRES = np.array([[1, 3, 2], [-4, 1, 3]]) / 100
EXTERNAL = np.array([-4, -1.2, 1.5])
SETUP = (
    "Neuromag helmet, orders 8 and 3, R = 13.57 cm and 30 dB of SNR. Two dipoles of equal energy "
    "take turns, while a source 4.4 m away interferes at an SIR of 7.65 dB. The SNR is the energy "
    "of the wanted dipole's half over the other's. The sweep moves the region's centre a distance "
    "p beyond dipole 1, away from dipole 2. Assumed: a magnetic dipole as the distant source, "
    "and two components in the projection of equation 3.52, one for each dipole. The thesis gives "
    "no orientations, so Table 1 is recomputed for random ones. The sweep has both dipoles along "
    "z, which comes near Table 1, so its agreement is no independent evidence."
)


def study(quick: bool) -> Section:
    scene = Scene(helmet(), 0.4, gain_error=0)
    distant = np.outer(np.sin(2 * np.pi * 2.5 * scene.times), scene.magnet(EXTERNAL, ALONG_Z[0]))

    def record(moments: Array) -> Array:
        fields = np.array([scene.sized(field, 100) for field in scene.dipoles(PLACES, moments)])
        signal = in_turn(scene, fields)
        data = signal + scene.sized(distant, scene.size(signal) * 10 ** (-7.65 / 20))
        return np.asarray(data + scene.sized(scene.noise(), NOISE * scene.size(signal)))

    along_z = record(ALONG_Z)

    def run(centre: Array, radius: float, data: Array = along_z) -> tuple[float, float]:
        """Dipole 1's SNR, and the condition number of the moved basis."""
        operator = fit(
            scene,
            data,
            "genexsss",
            center=False,
            center_mm=millimetres(centre),
            radius_mm=float(radius),
            outer_radius_mm=135.7,
            regularize=False,
            data_components=2,
        )
        snr = first_over_second(scene, data @ operator.matrix.T)
        return snr, operator.report["region_condition"]

    away = (PLACES[0] - PLACES[1]) / np.linalg.norm(PLACES[0] - PLACES[1])
    steps = 0.01 + 0.5 * (np.array([0, 5, 10]) if quick else np.arange(11))
    radii: Array = np.array([25, 53, 81]) if quick else np.arange(1, 90, 4)
    sweep = np.array([[run(PLACES[0] + p / 100 * away, r) for r in radii] for p in steps])
    snr, condition = sweep[..., 0], sweep[:, 0, 1]
    step, radius = np.unravel_index(np.argmax(snr), snr.shape)
    theirs = snr[np.argmin(abs(steps - 2.51)), radii.tolist().index(53)]
    others = [record(1e-8 * directions(scene.rng, 2)) for _ in range(9 if quick else 60)]
    turned = np.array([[run(centre, 25, data=each)[0] for centre in CENTRES] for each in others])
    turned[:, 1] = 1 / turned[:, 1]

    def table_row(key: str, dipole: int, published: float) -> Row:
        low, middle, high = np.percentile(turned[:, dipole], [0, 50, 100])
        chosen = run(CENTRES[dipole], 25)[0] ** (-1 if dipole else 1)
        return Row(
            key,
            f"Table 1: SNR of dipole {dipole + 1}, median of {len(others)} random orientations",
            middle,
            published=f"{published:.2f}",
            rule=near(published),
            control=f"They give {low:.2f} to {high:.2f}; dipoles along z give {chosen:.2f}.",
            explained=low <= published <= high,
        )

    rows = [
        table_row("first", 0, 1.8562),
        table_row("second", 1, 2.0659),
        Row("best", "Best SNR of the sweep", snr.max(), "{:.2f}", "7.41", near(7.413),
            f"At the thesis's best region, p = 2.51 cm and r = 5.3 cm, it is {theirs:.2f}."),
        Row("step", "Its distance p", steps[step], "{:.2f} cm", "2.51 cm", Rule(2, 3.02)),
        Row("radius", f"Its radius, in steps of {(radii[1] - radii[0]) / 10} cm",
            radii[radius] / 10, "{:.1f} cm", "5.3 cm", near(5.3),
            f"At that p, the SNR lies between {snr[step].min():.2f} and {snr[step].max():.2f} "
            "over all radii."),
        Row("far", "Best SNR at p = 5.01 cm", snr[-1].max(), "{:.2f}", "no suppression left",
            Rule(high=1.1),
            f"The basis's condition number is {condition[-1]:,.0f} there, and "
            f"{condition[step]:,.0f} at the best region."),
    ]  # fmt: skip
    figure, axes = panels(2)
    mesh = axes[0].pcolormesh(radii / 10, steps, snr, cmap="Blues", vmin=0)
    axes[0].plot(5.3, 2.51, label="Best in the thesis", mec="white", **plots.PUBLISHED)
    axes[0].set(xlabel="Region's radius (cm)", ylabel="Distance p (cm)")
    figure.colorbar(mesh, ax=axes[0], label="SNR of dipole 1")
    axes[1].semilogy(steps, condition, "o-")
    axes[1].set(xlabel="Distance p (cm)", ylabel="Condition number")
    shown = [finish(figure, "The sweep of regions, as in figure 21 of the thesis.")]
    title = "genexSSS: any sphere in the head"
    return Section("genexsss", title, "Özkurt 2009, section 4.3.1", SETUP, rows, shown)
