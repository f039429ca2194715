"""A recording as a scanner's bridge would put it in a buffer."""

from pathlib import Path

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.inputs.fieldtrip import neuromag, protocol
from rtmeg.inputs.fieldtrip.ctf import Res4
from rtmeg.inputs.fieldtrip.protocol import BufferHeader, Event

CTF_PACKET = 28_160
"""Values in one packet of CTF's acquisition."""


def _names(labels: tuple[str, ...] | list[str]) -> dict[int, bytes]:
    return {protocol.NAMES: b"".join(each.encode("latin-1", "replace") + b"\0" for each in labels)}


class NeuromagBridge:
    """Calibrated floats, and no events."""

    name, block = "neuromag2ft", 29

    def __init__(self, source: Description) -> None:
        chunks = _names(source.labels) | (neuromag.write_chunks(source.info) if source.info else {})
        kind = protocol.TYPES.index("f4")
        self.header = BufferHeader(len(source.labels), source.sfreq, kind, chunks)

    def convert(self, samples: Array) -> tuple[Array, list[Event]]:
        return samples, []


class CtfBridge:
    """Version 3 with the flags R and E: counts, the res4, and an event for each trigger."""

    name = "ctf2ft"

    def __init__(self, source: Description, res4: Res4) -> None:
        assert source.info
        res4.shorten()
        chunks = _names(res4.names) | {protocol.CTF_RES4: bytes(res4.content)}
        self.header = BufferHeader(
            len(res4.names), source.sfreq, protocol.TYPES.index("i4"), chunks
        )
        self.block = max(1, CTF_PACKET // len(res4.names))
        self._steps = np.array([each["cal"] * each["range"] for each in source.info["chs"]])
        self._triggers = {i: res4.names[i] for i, kind in enumerate(source.types) if kind == "stim"}
        self._last = np.zeros(len(res4.names), np.int32)

    def convert(self, samples: Array) -> tuple[Array, list[Event]]:
        counts, events = np.rint(samples / self._steps).astype(np.int32), []
        for column, name in self._triggers.items():
            codes = counts[:, column]
            for at in np.flatnonzero(
                (np.diff(codes, prepend=self._last[column]) != 0) & (codes > 0)
            ):
                events.append(Event(name, codes[[at]], int(at)))
        self._last = counts[-1]
        return counts, events


def bridge_for(path: Path, source: Description) -> NeuromagBridge | CtfBridge:
    """CTF's for a `.ds` folder, and MEGIN's for all else."""
    files = (
        sorted(each for each in path.iterdir() if each.suffix == ".res4") if path.is_dir() else []
    )
    files = [each for each in files if each.stem == path.stem] or files
    return CtfBridge(source, Res4(files[0].read_bytes())) if files else NeuromagBridge(source)
