"""The report's pictures of the helmet and the head."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from rtmeg.arrays import Array
from rtmeg.batch.report.measures import UNITS
from rtmeg.files.page import Plot, finish, panels
from rtmeg.geometry.head import GRID_M, HeadModel

SLICES = 6
RADIAL = 0.7
"""Only sensors whose axis has this cosine with the head's radius make a map of one sign rule."""
OUTLINE = "#8892a0"


def _from_above(axes: Any, head: HeadModel, shown: Array) -> Array:
    """Label the sides, and give the places (2, sensors) with the nose at the top."""
    offsets = head.sensors.positions[shown] - head.origin
    across = np.hypot(offsets[:, 0], offsets[:, 1])
    places = offsets[:, :2].T * np.arctan2(across, offsets[:, 2]) / (across + 1e-9)
    reach = 1.18 * abs(places).max()
    for text, x, y in (("nose", 0, reach), ("L", -reach, 0), ("R", reach, 0)):
        axes.text(x, y, text, ha="center", va="center", fontsize=8)
    axes.set(xlim=(-1.1 * reach, 1.1 * reach), ylim=(-1.1 * reach, 1.1 * reach), aspect="equal")
    axes.set_axis_off()
    return np.asarray(places)


def maps(head: HeadModel, fields: Mapping[str, Array], shown: Array, kind: str) -> Plot:
    """Two sizes for each of the `shown` sensors."""
    figure, axes = panels(2, height=3.8)
    for each, (title, field), colours in zip(
        axes, fields.items(), ("Oranges", "Greens"), strict=True
    ):
        values, (unit, factor) = field[shown], UNITS[kind]
        dots = each.scatter(
            *_from_above(each, head, shown), c=factor * values, s=70, cmap=colours, vmin=0,
            vmax=factor * values.max() or 1, edgecolors=OUTLINE, linewidths=0.4,
        )  # fmt: skip
        if values.any():
            figure.colorbar(dots, label=f"RMS ({unit})", shrink=0.8)
        each.set(title=title if values.any() else f"{title}: nothing")
    return finish(figure, "Each dot is a sensor, seen from above.")


def draw_field(axes: Any, head: HeadModel, field: Array, shown: Array, kind: str) -> None:
    """One moment's field: contours of its outward part, or dots where no sensors measure that."""
    sensors, (unit, factor) = head.sensors, UNITS[kind]
    normals = np.array([sensors.channels[c]["loc"][9:12] for c in shown]) @ sensors.pose[:3, :3].T
    offsets = sensors.positions[shown] - head.origin
    cosines = np.sum(normals * offsets, axis=1) / np.linalg.norm(offsets, axis=1)
    radial, places = abs(cosines) > RADIAL, _from_above(axes, head, shown)
    values = factor * field[shown]
    most = 1.001 * float(abs(values).max()) or 1.0
    if kind == "mag" and np.linalg.matrix_rank(places[:, radial] - places[:, :1]) == 2:
        outward, steps = (values * np.sign(cosines))[radial], np.linspace(-most, most, 14)
        drawn = axes.tricontourf(*places[:, radial], outward, steps, cmap="RdBu_r")
        axes.plot(*places, ".", color="#1c2430", ms=1)
    else:
        drawn = axes.scatter(*places, c=values, s=18, cmap="RdBu_r", vmin=-most, vmax=most)
    bar = axes.inset_axes((0.15, -0.1, 0.7, 0.05))
    scale = {"ticks": [-most, 0, most], "format": "{x:,.0f}", "label": unit}
    axes.figure.colorbar(drawn, bar, orientation="horizontal", **scale).ax.tick_params(labelsize=8)


def survival(head: HeadModel, points: Array, shares: Mapping[str, Array]) -> Plot:
    """Axial slices, in which each square has the least of the shares at its `points`."""
    cells = np.floor((points - head.origin) / GRID_M).astype(int)
    low, radius = cells.min(0), head.settings.brain_radius_mm
    edges = [
        1e3 * (head.origin[k] + GRID_M * np.arange(low[k], cells[:, k].max() + 2)) for k in range(3)
    ]
    filled = np.unique(cells[:, 2]) - low[2]
    levels = np.unique(filled[np.linspace(0, len(filled) - 1, SLICES + 1).astype(int)[:-1]])
    figure, axes = panels(len(levels), len(shares), 2.05)
    x, y, _ = 1e3 * head.origin
    for row, (name, share) in zip(axes.reshape(len(shares), -1), shares.items(), strict=True):
        volume = np.full([len(each) - 1 for each in edges], np.nan)
        np.fmin.at(volume, tuple((cells - low).T), 100 * share)
        for each, level in zip(row, levels, strict=True):
            drawn = each.pcolormesh(
                *edges[:2], volume[..., level].T, vmin=0, vmax=100, cmap="magma"
            )
            each.add_patch(Circle((x, y), 1.1 * radius, fill=False, ec=OUTLINE))
            nose = np.array([[-0.15, 0, 0.15], [1.09, 1.27, 1.09]]) * radius + [[x], [y]]
            each.plot(*nose, color=OUTLINE, lw=1)
            for text, side in (("L", -1), ("R", 1)):
                each.text(x + side * radius, y + radius, text, ha="center", fontsize=8)
            title = f"z = {edges[2][level : level + 2].mean():.0f} mm"
            each.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
        row[0].set_ylabel(name)
    figure.colorbar(drawn, ax=axes, label="Amplitude left (%)", shrink=0.85)
    caption = "Slices of the source space from below to above, in the head frame, seen from above."
    return finish(figure, f"{caption} Each place shows its worst orientation.")
