"""The sections as one HTML page that needs no other file."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

import mne

from rtmeg import __version__
from rtmeg.validation.section import Plot, Row, Section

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
figure { margin: 1.5rem 0 } img { width: 100% }
"""
INTRODUCTION = """
<p>Every figure under “rtmeg” was computed for this report by the code that the service runs.
The papers leave out details such as time courses, noise levels and sensor positions, so each
section states what was assumed. Where a paper gives only words or a picture, the condition for
agreement is our reading of it. This is a check of the algorithms, not a clinical validation.</p>
"""


def render(sections: Sequence[Section], quick: bool) -> str:
    form = "Quick run, with few trials and coarse sweeps" if quick else "Full run"
    overview = _table(("Study", "Data", "Figures that agree", "Differ"), map(_summary, sections))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>rtmeg validation</title><style>{STYLE}</style></head><body>"
        f'<h1>Validation of rtmeg</h1><p class="quiet">{form}. rtmeg {__version__}, '
        f"MNE {mne.__version__}.</p>{INTRODUCTION}{overview}"
        f"{''.join(map(_section, sections))}</body></html>\n"
    )


def _kind(section: Section) -> str:
    return "skipped" if not section.rows else "simulation" if section.simulated else "recording"


def _table(heads: Sequence[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{name}</th>" for name in heads)
    return f'<div class="scroll"><table><tr>{head}</tr>{"".join(rows)}</table></div>'


def _summary(section: Section) -> str:
    verdicts = [row.agrees for row in section.rows if row.agrees is not None]
    agree = f"{sum(verdicts)} of {len(verdicts)}" if verdicts else "nothing to compare"
    return (
        f'<tr><td><a href="#{section.key}">{escape(section.title)}</a></td>'
        f"<td>{_kind(section)}</td><td>{agree}</td>"
        f'<td class="differs">{verdicts.count(False) or ""}</td></tr>'
    )


def _section(section: Section) -> str:
    heads = ("Figure", "Published", "rtmeg", "Agrees if", "Verdict")
    return (
        f'\n<section id="{section.key}"><h2>{escape(section.title)}</h2>'
        f'<p class="quiet">{escape(section.source)} · {_kind(section)}</p>'
        f"<p>{escape(section.setup)}</p>"
        f"{_table(heads, map(_row, section.rows)) if section.rows else ''}"
        f"{''.join(map(_plot, section.plots))}</section>"
    )


def _row(row: Row) -> str:
    verdict = {True: "agrees", False: "differs", None: ""}[row.agrees]
    control = row.control
    if row.agrees is False and not row.explained:
        control = f"{control} The cause of the difference is not established.".strip()
    cells = (
        f"<tr><td>{escape(row.what)}</td><td>{escape(row.published or '–')}</td>"
        f'<td class="ours">{escape(row.ours)}</td><td class="quiet">{escape(row.condition)}</td>'
        f'<td class="{verdict}">{verdict}</td></tr>'
    )
    if control:
        cells += f'<tr class="control"><td colspan="5">{escape(control)}</td></tr>'
    return cells


def _plot(plot: Plot) -> str:
    image, caption = base64.b64encode(plot.png).decode(), escape(plot.caption)
    return (
        f'<figure><img src="data:image/png;base64,{image}" alt="{caption}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
