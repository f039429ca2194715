"""The address of a FieldTrip buffer."""

from urllib.parse import urlsplit

USUAL_PORT = 1972
SCHEME = "buffer://"
"""How FieldTrip's own functions begin one."""


def host_and_port(address: str) -> tuple[str, int]:
    """From `HOST:PORT` or `HOST`. Anything else raises `ValueError`."""
    text = address.strip().lower().removeprefix(SCHEME).rstrip("/")
    parts = urlsplit(f"//{text}")
    if not parts.hostname or parts.netloc != text or parts.port == 0 or set(text) & set("@ "):
        raise ValueError(address)
    if text.isdecimal():
        raise ValueError(address)
    return parts.hostname, parts.port or USUAL_PORT
