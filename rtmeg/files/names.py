"""Names for new files."""

import re

from rtmeg.errors import RtmegError

DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[1-9]) *(\..*)?", re.IGNORECASE)
"""With any ending. On Windows what is written to them is lost, and no such file can be copied."""


def refuse_device(name: str, key: str | None = None) -> None:
    if DEVICE.fullmatch(name):
        raise RtmegError(
            f"'{name}' is a device on Windows, and no file's name. Choose another.", key
        )
