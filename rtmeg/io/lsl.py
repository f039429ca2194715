"""Lab Streaming Layer: its reach, finding streams, and reading one."""

import contextlib
import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError, listing
from rtmeg.io.description import Description, parse

LOST = (LostError, LslTimeoutError)
"""What a call on an inlet raises when its source has gone."""
TIMEOUT_S = 3.0
SEARCH_S = 0.7
"""liblsl asks known hosts, this one included, only after half a second of multicast."""
BUFFER_S = 60
"""liblsl drops silently beyond this. It exceeds `input.max_backlog_s`, which drops and counts."""
CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
MACHINE_ONLY = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
"""


def clock() -> float:
    return float(pylsl.local_clock())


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
    pylsl.set_config_content(scope_config(scope, peers))
    if scope == "lab":
        return "Discovery covers the lab's network."
    reach = f"this machine and {listing(peers)}" if peers else "this machine"
    return f'Discovery covers only {reach}; input.scope = "lab" or input.peers widens it.'


def visible(wait_s: float = SEARCH_S) -> list[Any]:
    """The short headers of all streams in reach."""
    return sorted(pylsl.resolve_streams(wait_s), key=lambda found: found.name())


def not_found(name: str, seen: list[Any], reach: str) -> str:
    names = listing([f"'{found.name()}'" for found in seen], 12) or "none"
    return f"no LSL stream is named '{name}'. Streams in reach: {names}. {reach}"


class Inlet:
    """One connection to one source. It never recovers by itself, so that a loss shows."""

    def __init__(self, found: Any) -> None:
        self.uid: str = found.uid()
        self._inlet = pylsl.StreamInlet(found, max_buflen=BUFFER_S, recover=False, as_numpy=True)
        self._local = found.hostname() == socket.gethostname()
        self._offset = 0.0
        header = self._inlet.info(TIMEOUT_S).as_xml()
        try:
            self.description: Description = parse(ElementTree.fromstring(header))
        except ElementTree.ParseError as error:
            message = f"the header of '{found.name()}' is not valid XML ({error}). Mend the source."
            raise RtmegError(message, "input.lsl") from error
        self._most = max(64, round(self.description.sfreq / 4))

    def open(self) -> None:
        """Samples queue from here on."""
        self._inlet.open_stream(TIMEOUT_S)
        if not self._local:
            self._offset = self._inlet.time_correction(TIMEOUT_S)

    def synchronise(self) -> float:
        """Take liblsl's latest estimate of the clock offset, if it has one; return the change."""
        before = self._offset
        with contextlib.suppress(LslTimeoutError):
            offset = self._inlet.time_correction(0.0)
            # A source on this machine shares the clock, and the estimate would only add noise.
            self._offset = 0.0 if self._local and abs(offset) < 0.005 else offset
        return self._offset - before

    def pull(self, timeout: float) -> tuple[Array, Array]:
        """Whatever has come, as soon as anything has, with timestamps on this machine's clock."""
        samples, timestamps = self._inlet.pull_chunk(timeout, self._most, min_samples=1)
        return samples, np.asarray(timestamps + self._offset)

    def filled(self, timestamps: Array) -> bool:
        """Whether the pull that gave these may have left samples waiting."""
        return len(timestamps) == self._most

    def backlog(self) -> int:
        return int(self._inlet.samples_available())

    def close(self) -> None:
        self._inlet.close_stream()


def describe(name: str, reach: str) -> Description:
    """The full header of a stream that is there now."""
    seen = visible(1.0)
    for found in seen:
        if found.name() == name:
            with contextlib.suppress(*LOST):
                return Inlet(found).description
    raise RtmegError(not_found(name, seen, reach))
