"""The public interface as a flat list of facts. Running this adds new ones to surface.json."""

import dataclasses
import inspect
import json
from pathlib import Path
from types import SimpleNamespace

import typer.main

import rtmeg
from rtmeg import client, offline, stage
from rtmeg.cli.commands import app
from rtmeg.config.loading import parse_config
from rtmeg.web.api import create_app

STORED = Path(__file__).with_name("surface.json")
PROSE = ("description", "title", "summary", "examples", "operationId")


def parameters(name, function):
    yield f"python {name}()"
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else index
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"python {name}({place}: {each.name}{default})"


def python():
    for module in (rtmeg, client, offline):
        for name in module.__all__:
            item, name = getattr(module, name), f"{module.__name__}.{name}"
            yield f"python {name}"
            if inspect.isfunction(item):
                yield from parameters(name, item)
            elif inspect.isclass(item):
                record = dataclasses.is_dataclass(item)
                fields = [f.name for f in dataclasses.fields(item)] if record else []
                yield from (f"python {name}.{f}" for f in fields if not f.startswith("_"))
                for key, member in inspect.getmembers(item, inspect.isfunction):
                    if not key.startswith("_") or (key == "__init__" and not record):
                        yield from parameters(f"{name}.{key}", member)


def contract():
    """Of `rtmeg.stage`, whose classes have members that are not public."""
    for name in stage.__all__:
        yield f"python rtmeg.stage.{name}"
        if inspect.isfunction(item := getattr(stage, name)):
            yield from parameters(f"rtmeg.stage.{name}", item)
        for key in stage.MEMBERS.get(name, ()):
            if inspect.isfunction(member := getattr(item, key, None)):
                yield from parameters(f"rtmeg.stage.{name}.{key}", member)
            else:
                assert hasattr(item, key) or key in inspect.get_annotations(item), (name, key)
                yield f"python rtmeg.stage.{name}.{key}"


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            spelling = " ".join(each.opts + each.secondary_opts)
            yield f"command {name} {spelling}" + " (required)" * each.required


def leaves(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            if key not in PROSE:
                yield from leaves(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from leaves(item, path)
    else:
        yield f"{path} = {value}"


def openapi():
    return create_app(SimpleNamespace(config=parse_config({})), Path()).openapi()


def facts():
    schema = openapi()
    models = schema["components"]["schemas"]
    return {
        *python(),
        *contract(),
        *commands(),
        *leaves(schema["paths"], "route"),
        *leaves(models, "model"),
    }


def stored():
    return set(json.loads(STORED.read_text("utf-8"))) if STORED.exists() else set()


if __name__ == "__main__":
    STORED.write_text(json.dumps(sorted(stored() | facts()), indent=0) + "\n", "utf-8")
