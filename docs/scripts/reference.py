"""Write the tables of docs/configuration.md from the settings models."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rtmeg.config import protocol, sections
from rtmeg.config.stream import Stream
from rtmeg.core.registry import METHODS, OWN

PAGE = Path(__file__).parents[1] / "configuration.md"
MARK = "<!-- Below: written by docs/scripts/reference.py -->"
SECTIONS: dict[str, type[BaseModel]] = {
    "[input]": sections.Input,
    "[head]": sections.Head,
    "[refit]": sections.Refit,
    "[publish]": sections.Publish,
    "[control]": sections.Control,
    "[record]": sections.Record,
    "[clean]": sections.Clean,
    "[protocol]": protocol.ProtocolSettings,
    "{ kind, duration_s }": protocol.Period,
    "{ repeat, blocks }": protocol.Rounds,
    "[protocol.sham]": protocol.Sham,
    "[regions.NAME]": sections.Region,
    "[streams.NAME]": Stream,
}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def values(schema: dict[str, Any]) -> str:
    if options := schema.get("anyOf"):
        return " or ".join(values(option) for option in options if option.get("type") != "null")
    if "$ref" in schema:
        return "section"
    if words := schema.get("enum") or ("const" in schema and [schema["const"]]):
        return ", ".join(f"`{json.dumps(word)}`" for word in words)
    if schema["type"] == "object":
        return "table"
    if schema["type"] == "array":
        return f"{len(schema['prefixItems'])} numbers" if "prefixItems" in schema else "list"
    kind = "path" if schema.get("format") == "path" else str(schema["type"])
    bounds = [f"{sign} {schema[key]:g}" for key, sign in BOUNDS.items() if key in schema]
    return " ".join([kind, " and ".join(bounds)]).strip()


def table(title: str, model: type[BaseModel], level: str, skip: tuple[str, ...]) -> list[str]:
    schema = model.model_json_schema()
    lines = [f"{level} `{title}`", "", " ".join(schema["description"].split()), ""]
    rows = []
    for key, field in schema["properties"].items():
        if key not in skip:
            default = (
                "" if field.get("default") in (None, []) else f"`{json.dumps(field['default'])}`"
            )
            default = "required" if key in schema.get("required", ()) else default
            meaning = " ".join(field["description"].split())
            rows.append(f"| `{key}` | {values(field)} | {default} | {meaning} |")
    if rows:
        lines += ["| Key | Values | Default | Meaning |", "|---|---|---|---|", *rows, ""]
    return lines


def page() -> str:
    lines = [PAGE.read_text("utf-8").split(MARK)[0] + MARK, ""]
    for title, model in SECTIONS.items():
        lines += table(title, model, "##", ())
    for name in OWN:
        lines += table(f'method = "{name}"', METHODS[name].settings, "###", ("method", "from"))
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
