"""What the plots of several studies share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtmeg.arrays import Array
from rtmeg.files.page import Plot, finish, panels

PUBLISHED: dict[str, Any] = {"color": "black", "marker": "*", "ms": 11, "ls": "", "zorder": 5}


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
