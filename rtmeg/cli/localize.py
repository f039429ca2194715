"""`rtmeg localize`."""

import sys
import tomllib
from pathlib import Path
from typing import Any

import tomlkit

from rtmeg.batch.localize import evoked
from rtmeg.batch.localize.question import Question
from rtmeg.batch.localize.rhythm import find_rhythm
from rtmeg.batch.localize.run import open_localiser
from rtmeg.batch.localize.search import Answer
from rtmeg.cli import pictures
from rtmeg.cli.terminal import progress_bar
from rtmeg.config.base import fold
from rtmeg.config.loading import load_config, parse_config
from rtmeg.config.model import Config
from rtmeg.files.atomic import Staging
from rtmeg.files.text_files import read_text
from rtmeg.geometry.head import HeadModel

RADIUS_MM = 10
"""Of a new region: about the error of a coregistration and a localiser together."""
REPLACED = ("center_mm", "mni_mm", "size_mm", "label", "atlas_label", "orientation")


def run_localize(
    path: Path,
    recording: Path,
    name: str,
    question: Question,
    picture: Path | None,
    overwrite: bool,
) -> None:
    config, text = load_config(path), read_text(path)
    parse_config({"regions": {name: {"center_mm": [0, 0, 0], "radius_mm": RADIUS_MM}}})
    picture = picture or path.with_name(f"{name}.png")
    pictures.check_target(picture, overwrite)
    answer, head, warnings = _find(config, recording, question)
    centre = (1e3 * answer.peak.point).round(1).tolist()
    text = _with_region(text, name, centre, (answer.peak.orientation.round(3) + 0).tolist())
    parse_config(tomllib.loads(text), path.absolute().parent)
    with Staging() as staging:
        pictures.draw_map(staging.path(picture), answer, head, name)
        staging.write(path, text)
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)
    print(f"The peak is at {centre} mm in the head frame. {answer.evidence}")
    print(f"Wrote regions.{name} to {path}, and the map to {picture}. Look at it before you go on.")
    used = (names for each in config.streams.values() for names in each.region_keys().values())
    if not any(name in names for names in used):
        print(f'No stream estimates it yet. Add "{name}" to the regions of one.')


def _find(config: Config, path: Path, question: Question) -> tuple[Answer, HeadModel, list[str]]:
    if path.name.lower().endswith(evoked.ENDINGS):
        average = evoked.read_average(config, path, question)
    else:
        with progress_bar() as bar:
            task = bar.add_task("Cleaning", total=1)
            with open_localiser(
                config, path, question.trigger, lambda done: bar.update(task, completed=done)
            ) as run:
                if question.band_hz:
                    return find_rhythm(run, question), run.geometry.head, run.warnings
                average = evoked.average_trials(run, question)
    return evoked.find_response(average, question.side), average.geometry.head, average.warnings


def _with_region(text: str, name: str, centre: list[float], orientation: list[float]) -> str:
    """The config's text with this region placed, and its comments and other keys as they were."""
    document = tomlkit.parse(text)
    section = next((key for key in document if fold(key) == "regions"), "regions")
    regions: Any = document.setdefault(section, tomlkit.table(is_super_table=True))
    inline = isinstance(regions, tomlkit.items.InlineTable)
    last = regions.get(name) or next(reversed(list(regions.values())), None)
    trailing = _trailing_comments(last)
    region = regions.setdefault(name, tomlkit.inline_table() if inline else tomlkit.table())
    new = {"center_mm": centre, "orientation": orientation}
    for key in [key for key in region if fold(key) in REPLACED and key not in new]:
        del region[key]
    region["center_mm"] = centre
    if "radius_mm" not in map(fold, region):
        region["radius_mm"] = RADIUS_MM
    region["orientation"] = orientation
    if isinstance(region, tomlkit.items.Table):
        region.value.body.extend(trailing)
    return tomlkit.dumps(document)


def _trailing_comments(table: Any) -> list[Any]:
    """Takes off those after a table's last key, as they speak of the section that follows."""
    body, trailing = table.value.body if isinstance(table, tomlkit.items.Table) else [], []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    return trailing[::-1]
