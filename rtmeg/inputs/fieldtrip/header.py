"""From a buffer's header to the names, units and geometry of its channels."""

from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError, refuse_excess
from rtmeg.geometry.sensors import normalise
from rtmeg.inputs.fieldtrip import neuromag, protocol
from rtmeg.inputs.fieldtrip.ctf import Res4
from rtmeg.inputs.fieldtrip.protocol import BufferHeader

KEY = "input.fieldtrip"


class Channels(NamedTuple):
    description: Description
    scale: Array | None
    """What the samples must be multiplied by to be as described."""


def channels_of(header: BufferHeader, name: str) -> Channels:
    refuse_excess(name, header.channels, header.sfreq, KEY)
    count, chunks, dtype = header.channels, header.chunks, np.dtype(protocol.TYPES[header.kind])
    if not count or not header.kind:
        raise RtmegError(f"the buffer at {name} holds no numbers. Name the MEG bridge's.", KEY)
    info, gains, cautions = _vendors(header)
    labels = [each.decode("latin-1") for each in chunks.get(protocol.NAMES, b"").split(b"\0")[:-1]]
    if len(labels) != count:
        labels = info.ch_names if info and info["nchan"] == count else [""] * count
    blank = ("",) * count
    format = {"f4": "float32", "f8": "double64"}.get(dtype.str[1:], "int32")
    plain = Description(name, header.sfreq, tuple(labels), blank, blank, format, key=KEY)
    scale = None
    if len(chunks.get(protocol.SCALES, b"")) == 8 * count:
        scale = np.frombuffer(chunks[protocol.SCALES], "<f8")
    if info and any(labels):
        places = {normalise(label): place for place, label in enumerate(info.ch_names)}
        rows = np.array([places.get(normalise(label), -1) for label in labels])
        known = Description.of_info(name, info)
        types, units = (
            tuple((*each, "")[row] for row in rows) for each in (known.types, known.units)
        )
        plain = replace(plain, types=types, units=units, info=_sent(info, rows, header.sfreq))
        if dtype.kind != "f":  # the bridges calibrate floats, and leave counts as they are
            scale = np.append(gains, 1)[rows]
        if info["sfreq"] > 1.01 * header.sfreq and info["lowpass"] > header.sfreq / 2:
            cautions.append(
                f"The bridge thins {info['sfreq']:g} Hz to {header.sfreq:g} Hz without a low-pass, "
                "so fast interference folds into the signal. Set its decimation to 1."
            )
    format = format if scale is None else "double64"
    return Channels(replace(plain, format=format, cautions=tuple(cautions)), scale)


def _vendors(header: BufferHeader) -> tuple[mne.Info | None, Array, list[str]]:
    """What a scanner's own header says, with each channel's factor from counts to SI units."""
    try:
        if protocol.CTF_RES4 in header.chunks:
            res4 = Res4(header.chunks[protocol.CTF_RES4])
            return res4.info(), res4.gains, []
        if protocol.FIF_HEADER in header.chunks:
            info, cautions = neuromag.read_chunks(header.chunks)
            return info, np.array([each["cal"] * each["range"] for each in info["chs"]]), cautions
    except Exception as error:  # noqa: BLE001 - MNE has many, and a sensors file can stand in
        cause = str(error).strip().split("\n")[0][:200] or type(error).__name__
        return None, np.ones(0), [f"The scanner's header in the buffer cannot be read ({cause})."]
    return None, np.ones(0), []


def _sent(info: mne.Info, rows: Array, sfreq: float) -> mne.Info | None:
    """Without the channels that the bridge leaves out, but with all reference sensors."""
    if not np.isin(mne.pick_types(info, meg=True, ref_meg=False, exclude=[]), rows).any():
        return None
    references = mne.pick_types(info, ref_meg=True, exclude=[])
    info = mne.pick_info(info, np.union1d(rows[rows >= 0], references), verbose="error")
    with info._unlock():  # MNE changes a rate only by resampling
        info["sfreq"], info["lowpass"] = sfreq, min(info["lowpass"], sfreq / 2)
    return info
