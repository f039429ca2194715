"""Key pairs for ZeroMQ's CURVE encryption."""

import os
from pathlib import Path

import zmq.auth

from rtmeg.errors import RtmegError


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write a new CURVE key pair, and return the public and the secret file."""
    paths = folder / f"{name}.key", folder / f"{name}.key_secret"
    if taken := [path for path in paths if path.exists()]:
        raise RtmegError(f"{taken[0]} exists. Choose another name, or remove it first.")
    folder.mkdir(parents=True, exist_ok=True)
    os.close(os.open(paths[1], os.O_CREAT | os.O_EXCL, 0o600))
    zmq.auth.create_certificates(folder, name)
    return paths
