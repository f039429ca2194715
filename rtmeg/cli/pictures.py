"""Regions and maps, drawn in three views of the head."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.batch.localize.search import Answer
from rtmeg.core.engine.regions import RegionMap
from rtmeg.errors import RtmegError
from rtmeg.files.names import refuse_device
from rtmeg.geometry.head import HeadModel

VIEWS = {"From above": (0, 1), "From behind": (0, 2), "From the right": (1, 2)}
AXES = ("x: left to right (mm)", "y: back to front (mm)", "z: up (mm)")
TALK_DB = (-40, 0)


def check_target(path: Path, overwrite: bool) -> None:
    refuse_device(path.name, "--picture")
    if path.suffix.lower() != ".png" or not path.parent.is_dir():
        raise RtmegError(f"--picture names a PNG file in a folder that exists, not {path}.")
    if path.exists() and not overwrite:
        raise RtmegError(f"{path} exists. Choose another --picture, or add --overwrite.")


def _views(figure: Any, head: HeadModel) -> list[tuple[Any, list[int]]]:
    """Axes with the brain's sphere and the digitised head shape, each with its two coordinates."""
    dig = head.sensors.info["dig"] or ()
    points = [each["r"] for each in dig if each["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    shape, origin = 1e3 * np.reshape(points, (-1, 3)), 1e3 * head.origin
    radius, views = head.settings.brain_radius_mm, []
    for axes, (title, (a, b)) in zip(figure.subplots(1, 3), VIEWS.items(), strict=True):
        axes.add_patch(Circle((origin[a], origin[b]), radius, fc="0.96", ec="0.6", zorder=0))
        axes.plot(shape[:, a], shape[:, b], ".", color="0.7", ms=2, zorder=1)
        limits = [(origin[k] - 1.45 * radius, origin[k] + 1.45 * radius) for k in (a, b)]
        axes.set(title=title, xlabel=AXES[a], ylabel=AXES[b], xlim=limits[0], ylim=limits[1])
        axes.set_aspect("equal")
        axes.spines[["top", "right"]].set_visible(False)
        views.append((axes, [a, b]))
    return views


def draw_map(path: Path, answer: Answer, head: HeadModel, name: str) -> None:
    """Each view shows the highest value along its line of sight."""
    figure, order = Figure((12, 4.2), layout="constrained"), np.argsort(answer.values)
    points, values = 1e3 * answer.points[order], answer.values[order]
    peak, views = 1e3 * answer.peak.point, _views(figure, head)
    for axes, pair in views:
        dots = axes.scatter(*points[:, pair].T, c=values, s=95, marker="s", lw=0, cmap="inferno")
        line = peak[pair] + np.outer([-14, 14], answer.peak.orientation[pair])
        axes.plot(*line.T, color="#00b4d8", lw=2.5)
        axes.plot(*peak[pair], "o", color="#00b4d8", mec="white")
    figure.colorbar(dots, ax=[axes for axes, _ in views], label=answer.quantity, shrink=0.75)
    title = f"{name} at {peak.round().astype(int).tolist()} mm. {answer.evidence}"
    figure.suptitle(title, fontsize=11, parse_math=False, wrap=True)
    figure.savefig(path, dpi=110)


def draw_regions(
    path: Path,
    placed: RegionMap,
    head: HeadModel,
    talk: Mapping[str, Mapping[str, Mapping[str, float]]],
) -> None:
    """`talk` gives, for each stream and each of its regions, the cross-talk from every region."""
    figure = Figure((12, 4.2 + 3.6 * bool(talk)), layout="constrained")
    top, *rest = figure.subfigures(1 + bool(talk), squeeze=False)[:, 0]
    for axes, pair in _views(top, head):
        for index, (name, region) in enumerate(placed.regions.items()):
            points, colour = np.array(region.points_mm)[:, pair], f"C{index % 10}"
            axes.plot(*points.T, "o", color=colour, ms=4, alpha=0.4, mew=0, label=name)
            axes.annotate(str(index + 1), points.mean(0), ha="center", va="center", weight="bold")
    if placed.regions:
        labels = [f"{number} {name}" for number, name in enumerate(placed.regions, 1)]
        top.legend(axes.lines[1:], labels, loc="outside right center", frameon=False, markerscale=2)
    if talk:
        panels = rest[0].subplots(1, len(talk), squeeze=False)[0]
        for axes, (stream, rows) in zip(panels, talk.items(), strict=True):
            _matrix(axes, stream, rows)
    figure.savefig(path, dpi=110)


def _matrix(axes: Any, stream: str, rows: Mapping[str, Mapping[str, float]]) -> None:
    sources = list(next(iter(rows.values())))
    levels: Array = np.array([[row[source] for source in sources] for row in rows.values()])
    axes.imshow(levels, cmap="Oranges", clim=TALK_DB)
    for (row, column), level in np.ndenumerate(levels) if len(sources) <= 12 else ():
        colour = "white" if level > -12 else "black"
        axes.text(column, row, f"{round(level)}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(sources)), sources, rotation=30, ha="right")
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(title=f"Cross-talk in '{stream}' (dB)", xlabel="From sources in", ylabel="Into")
