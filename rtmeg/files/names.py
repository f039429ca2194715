"""Names for new files."""

import re

from rtmeg.errors import RtmegError

DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[1-9]) *(\..*)?", re.IGNORECASE)
"""With any ending. On Windows what is written to them is lost, and no such file can be copied."""
LONGEST_BYTES = 200
"""File systems allow 255, and a number and an ending are added."""


def refuse_device(name: str, key: str | None = None) -> None:
    if DEVICE.fullmatch(name):
        raise RtmegError(
            f"'{name}' is a device on Windows, and no file's name. Choose another.", key
        )


def portable(name: str, key: str) -> str:
    """The name with `_` for each character that Windows forbids, and short enough anywhere."""
    plain = re.sub(r'[<>:"|?*\x00-\x1f\ud800-\udfff]', "_", name)
    plain = plain.encode()[:LONGEST_BYTES].decode(errors="ignore").rstrip(". ").lstrip() or "_"
    refuse_device(plain, key)
    return plain
