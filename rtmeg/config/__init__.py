"""A whole config file, and how it is read and patched."""

from rtmeg.config.loading import (
    as_json,
    difference,
    load_config,
    parse_config,
    patch_config,
    paths_in,
)
from rtmeg.config.model import Config

__all__ = [
    "Config",
    "as_json",
    "difference",
    "load_config",
    "parse_config",
    "patch_config",
    "paths_in",
]
