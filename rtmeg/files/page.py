"""HTML pages that need no other file, and the look that their plots share."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from matplotlib.figure import Figure

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1000px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 3rem 0 0 } a { color: #14579c }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem .6rem }
th { border-bottom: 2px solid #c5ccd6 } td { border-top: 1px solid #e1e5eb }
.scroll { overflow-x: auto } .ours { font-weight: 600; white-space: nowrap }
.agrees { color: #12672f } .differs { color: #a33a00; font-weight: 600 }
.quiet, figcaption, .control td { color: #515c6b; font-size: 13.5px }
.control td { border: 0; padding: 0 .6rem .4rem 1.8rem }
.warning { background: #fff4e5; border-left: 4px solid #c76a00; padding: .4rem .8rem }
figure { margin: 1.5rem 0 } img { width: 100% }
"""


@dataclass(frozen=True)
class Plot:
    png: bytes = field(repr=False)
    caption: str

    def html(self) -> str:
        image, caption = base64.b64encode(self.png).decode(), escape(self.caption)
        return (
            f'<figure><img src="data:image/png;base64,{image}" alt="{caption}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )


def page(title: str, body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head><body>{body}</body></html>\n"
    )


def html_table(heads: Sequence[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{name}</th>" for name in heads)
    return f'<div class="scroll"><table><tr>{head}</tr>{"".join(rows)}</table></div>'


def panels(columns: int, rows: int = 1, height: float = 3.1, **shared: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its axes in reading order."""
    figure = Figure((10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finish(figure: Figure, caption: str, beside: bool = False) -> Plot:
    """Legends go `beside` the axes where the lines may fill them."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, framealpha=0.85, edgecolor="none", **place)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return Plot(image.getvalue(), caption)
