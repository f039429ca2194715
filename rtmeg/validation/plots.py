"""The look that all plots share."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtmeg.arrays import Array
from rtmeg.validation.section import Plot

PUBLISHED: dict[str, Any] = {"color": "black", "marker": "*", "ms": 11, "ls": "", "zorder": 5}


def panels(columns: int, rows: int = 1, height: float = 3.1, **shared: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its axes in reading order."""
    figure = Figure((10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finish(figure: Figure, caption: str) -> Plot:
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return Plot(image.getvalue(), caption)


def traces(times: Array, signals: Mapping[str, Array], caption: str) -> Plot:
    """Channels overlaid, in units of the first signal's peak."""
    figure, axes = panels(len(signals), height=2.5)
    peak = abs(next(iter(signals.values()))).max()
    for each, (title, signal) in zip(axes, signals.items(), strict=True):
        each.plot(times * 1e3, signal[:, ::5] / peak, color="C0", lw=0.4, alpha=0.6)
        reach = 1.05 * np.maximum(1, abs(signal[:, ::5]).max() / peak)
        each.set(title=title, xlabel="Time (ms)", ylim=(-reach, reach))
    axes[0].set_ylabel("Relative field")
    return finish(figure, f"{caption} Every fifth channel; mind the vertical scales.")
