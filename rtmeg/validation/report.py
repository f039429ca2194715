"""The sections as one HTML page that needs no other file."""

from collections.abc import Sequence
from html import escape

import mne

from rtmeg import __version__
from rtmeg.files.page import Plot, html_table, page
from rtmeg.validation.section import Row, Section

INTRODUCTION = """
<p>Every figure under “rtmeg” was computed for this report by the code that the service runs.
The papers leave out details such as time courses, noise levels and sensor positions, so each
section states what was assumed. Where a paper gives only words or a picture, the condition for
agreement is our reading of it. This is a check of the algorithms, not a clinical validation.</p>
"""


def render(sections: Sequence[Section], quick: bool) -> str:
    form = "Quick run, with few trials and coarse sweeps" if quick else "Full run"
    overview = html_table(
        ("Study", "Data", "Figures that agree", "Differ"), map(_summary, sections)
    )
    return page(
        "rtmeg validation",
        f'<h1>Validation of rtmeg</h1><p class="quiet">{form}. rtmeg {__version__}, '
        f"MNE {mne.__version__}.</p>{INTRODUCTION}{overview}"
        f"{''.join(map(_section, sections))}",
    )


def _kind(section: Section) -> str:
    return "skipped" if not section.rows else "simulation" if section.simulated else "recording"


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
        f"{html_table(heads, map(_row, section.rows)) if section.rows else ''}"
        f"{''.join(map(Plot.html, section.plots))}</section>"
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
