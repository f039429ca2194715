"""A disk cache of arrays, keyed by everything that they depend on."""

import contextlib
import hashlib
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import platformdirs

from rtmeg import __version__
from rtmeg.arrays import Array

MOST_BYTES = 1 << 30
"""Room for the lead fields of some sixty head positions."""


def folder() -> Path:
    return Path(os.environ.get("RTMEG_CACHE") or platformdirs.user_cache_dir("rtmeg"))


def cached(
    kind: str, key: object, compute: Callable[[], dict[str, Array]], store: bool = True
) -> dict[str, Array]:
    """The stored result for `key`, or a new one. A broken or unwritable cache only costs time.

    `key` nests lists, tuples, arrays, plain values and paths, which count by their content.
    """
    if not store:
        return compute()
    path = folder() / f"{kind}-{_digest([__version__, mne.__version__, key]).hex()[:32]}.npz"
    with (
        contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        return dict(stored)
    arrays = compute()
    partial = path.with_suffix(f".{uuid.uuid4().hex}.part")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as out:
                np.savez(out, **arrays)  # type: ignore[arg-type]
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _trim(path.parent)
    return arrays


def _digest(value: object) -> bytes:
    if isinstance(value, list | tuple):
        content = b"[" + b"".join(map(_digest, value))
    elif isinstance(value, np.ndarray):
        content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
    else:
        content = value.read_bytes() if isinstance(value, Path) else repr(value).encode()
    return hashlib.sha256(content).digest()


def _trim(where: Path) -> None:
    """Remove the oldest entries beyond the size limit."""
    total = 0
    entries = where.glob("*-" + "[0-9a-f]" * 32 + ".npz")
    for path in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
        total += path.stat().st_size
        if total > MOST_BYTES:
            path.unlink()
