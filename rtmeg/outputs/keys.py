"""Key pairs for ZeroMQ's CURVE encryption."""

import re
import struct
from pathlib import Path

import zmq.auth
from zmq.utils import z85

from rtmeg.errors import RtmegError
from rtmeg.files.atomic import replacing
from rtmeg.files.names import refuse_device
from rtmeg.files.text_files import read_text


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write a new CURVE key pair, and return the public and the secret file."""
    refuse_device(name)
    paths = folder / f"{name}.key", folder / f"{name}.key_secret"
    if taken := [path for path in paths if path.exists()]:
        raise RtmegError(f"{taken[0]} exists. Choose another name, or remove it first.")
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(paths[1]) as secret:  # the public key lands beside it, and moves with it
        secret.touch(0o600)
        zmq.auth.create_certificates(secret.parent, name)
    return paths


def read_key(path: Path, kind: str, field: str) -> bytes:
    """The `public` or `secret` key in a file, as its 32 bytes."""
    try:
        found = re.search(
            rf"^\s*{kind}-key\s*=\s*[\"']?([^\s\"']{{40}})[\"']?\s*$", read_text(path), re.MULTILINE
        )
        return bytes(z85.decode(found[1].encode("ascii") if found else b"-"))
    except RtmegError as error:
        raise RtmegError(error.message, field) from error
    except (ValueError, KeyError, struct.error) as error:
        ending = ".key" if kind == "public" else ".key_secret"
        message = f"{path} holds no {kind} key. Replace it with a {ending} file from `rtmeg keys`."
        raise RtmegError(message, field) from error


def client_keys(folder: Path) -> frozenset[bytes]:
    """Those of all `.key` files in it."""
    field = "publish.curve_clients"
    files = (
        [each for each in folder.iterdir() if each.suffix.lower() == ".key"]
        if folder.is_dir()
        else []
    )
    # macOS leaves a hidden companion beside each file on a foreign disk.
    if not (files := [each for each in files if not each.name.startswith(".")]):
        raise RtmegError(f"{folder} holds no .key file. Put the clients' public keys there.", field)
    return frozenset(read_key(path, "public", field) for path in files)
