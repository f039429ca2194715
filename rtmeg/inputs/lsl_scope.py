"""How far LSL's discovery reaches."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rtmeg import liblsl
from rtmeg.errors import RtmegError, listing

CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
MACHINE_ONLY = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
"""


def own_config() -> str | None:
    """The user's LSL configuration, which rules if there is one."""
    named = os.environ.get("LSLAPICFG")
    if named and not Path(named).is_file():
        raise RtmegError(f"LSLAPICFG names {named}, which does not exist. Correct it or unset it.")
    return named or next((p for p in CONFIG_FILES if Path(p).expanduser().is_file()), None)


def scope_config(scope: str, peers: Sequence[str]) -> str:
    """An LSL configuration that reaches this machine, or the lab's network, and `peers`."""
    text = MACHINE_ONLY if scope == "machine" else "[multicast]\nResolveScope = site\n"
    if peers:  # answers from other hosts must be heard
        text = text.replace("ListenAddress = 127.0.0.1\n", "")
    return f"{text}[lab]\nKnownPeers = {{{', '.join(['127.0.0.1', *peers])}}}\n[log]\nlevel = -3\n"


def set_scope(scope: str = "machine", peers: Sequence[str] = ()) -> str:
    """Limit discovery, before any other use of LSL. Returns a sentence on how far it reaches."""
    if path := own_config():
        return f"Discovery follows your LSL configuration, {path}."
    if liblsl.available():
        _configure(scope_config(scope, peers))
    if scope == "lab":
        return "Discovery covers the lab's network."
    reach = f"this machine and {listing(peers)}" if peers else "this machine"
    return f'Discovery covers only {reach}; input.scope = "lab" or input.peers widens it.'


def _configure(text: str) -> None:
    pylsl = liblsl.require()
    try:
        pylsl.set_config_content(text)
    except NotImplementedError:  # before 1.17.7, liblsl takes its configuration only from a file
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "lsl_api.cfg")).write_text(text, "utf-8")
            os.environ["LSLAPICFG"] = str(path)
            try:
                pylsl.protocol_version()  # it reads the file now, and never again
            finally:
                del os.environ["LSLAPICFG"]
