"""The methods that other packages offer through the entry point `rtmeg.methods`."""

import re
from collections.abc import Collection
from importlib.metadata import EntryPoint, entry_points
from typing import get_args

from rtmeg.config.stream import Stream
from rtmeg.core.stage import Method

GROUP = "rtmeg.methods"


def offered(taken: Collection[str]) -> tuple[dict[str, Method], dict[str, str]]:
    """Those that can be used, and for each of the others why not. None can stop rtmeg."""
    points = sorted(entry_points(group=GROUP), key=lambda point: point.name)
    methods, unusable = {}, {}
    for point in points:
        try:
            if point.name in taken:
                raise ValueError("rtmeg has a method of that name")
            if len(rivals := [_package(each) for each in points if each.name == point.name]) > 1:
                raise ValueError(f"{' and '.join(rivals)} both offer it")
            methods[point.name] = _loaded(point)
        except (Exception, SystemExit) as error:  # noqa: BLE001 - an import can raise anything
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            unusable[point.name] = (
                f"the method '{point.name}' of the package {_package(point)} cannot be used "
                f"({cause}). Mend or uninstall that package."
            )
    return methods, unusable


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


def _loaded(point: EntryPoint) -> Method:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", point.name):
        raise ValueError("a name has up to 32 small letters, digits and '_'")
    method = point.load()
    if not (isinstance(method, Method) and issubclass(method.settings, Stream)):
        raise ValueError(f"{point.value} is no rtmeg.stage.Method with a Stream as its settings")
    if get_args(method.settings.model_fields["method"].annotation) != (point.name,):
        raise ValueError(f'its settings need the line `method: Literal["{point.name}"]`')
    method.settings.model_json_schema()  # or the API's schema would fail for every method
    return method
