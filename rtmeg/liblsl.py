"""pylsl, whose import fails on a machine that lacks the C library liblsl."""

from typing import Any

from rtmeg.errors import RtmegError

_module: Any = None
_cause = ""
try:
    import pylsl

    _module = pylsl
except (ImportError, RuntimeError, AttributeError) as error:  # the last for a library too old
    _cause = str(error.__context__ or "") or str(error).split(". ")[0]


def available() -> bool:
    return _module is not None


def require(key: str | None = None) -> Any:
    """The module pylsl. `key` is the config key that asks for LSL."""
    if _module is None:
        raise RtmegError(
            f"this needs LSL, but pylsl cannot load the library liblsl ({_cause}). Install rtmeg "
            "in a conda environment and run `conda install -c conda-forge liblsl` there, or build "
            "liblsl and set PYLSL_LIB to its file. A FieldTrip buffer works without it.",
            key,
        )
    return _module
