"""The XML header in which LSL and XDF describe a stream."""

import base64
import binascii
import re
from xml.etree import ElementTree

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg.core.description import Description
from rtmeg.errors import RtmegError
from rtmeg.geometry import files

Element = ElementTree.Element
LOC = tuple(f"{vector}{axis}" for vector in ("R0", "Ex", "Ey", "Ez") for axis in "xyz")
"""MNE-LSL's names for the twelve numbers that place a coil."""
NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def parse(header: Element) -> Description:
    """Read the `info` element of an LSL stream or an XDF stream header."""
    count, sfreq = int(_text(header, "channel_count")), float(_text(header, "nominal_srate"))
    name, channels = _text(header, "name"), header.findall("desc/channels/channel")
    if len(channels) != count:
        channels = [Element("channel")] * count
    labels = tuple(_text(channel, "label") or _text(channel, "name") for channel in channels)
    types = tuple(_text(channel, "type").lower() for channel in channels)
    units = tuple(_text(channel, "unit") for channel in channels)
    stored = _text(header, "desc/rtmeg/fif")
    try:
        if stored:
            info = files.info_from_bytes(base64.b64decode(stored))
            info = mne.Info(info, maxshield=bool(_text(header, "desc/rtmeg/maxshield")))
        else:
            info = _placed_coils(header, channels, labels, sfreq)
    except (ValueError, KeyError, RuntimeError, RtmegError, binascii.Error):
        info = None  # whoever needs the geometry asks for a sensors file instead
    format = _text(header, "channel_format")
    return Description(name, sfreq, labels, types, units, format, info, bool(stored))


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _placed_coils(
    header: Element, channels: list[Element], labels: tuple[str, ...], sfreq: float
) -> mne.Info | None:
    """The geometry as MNE-LSL sends it: coils, but no head position and no references."""
    coils = {
        label: channel
        for label, channel in zip(labels, channels, strict=True)
        if _text(channel, "kind") == str(int(FIFF.FIFFV_MEG_CH)) and _text(channel, "loc/R0x")
    }
    if not coils or sfreq <= 0:
        return None
    types = ["grad" if _text(channel, "type") == "grad" else "mag" for channel in coils.values()]
    info = mne.create_info(list(coils), sfreq, types, verbose="error")
    for entry, channel in zip(info["chs"], coils.values(), strict=True):
        entry["loc"] = np.array([float(_text(channel, f"loc/{name}")) for name in LOC])
        entry["coil_type"] = int(_text(channel, "coil_type"))
        entry["cal"] = float(_text(channel, "range_cal") or 1)
    return info


def describe(description: Description, **notes: object) -> Element:
    """The `desc` element: the usual channel list, MNE-LSL's coils, and the whole info as FIF."""
    desc = Element("desc")
    listed = ElementTree.SubElement(desc, "channels")
    info = description.info
    known = {channel["ch_name"]: channel for channel in info["chs"]} if info else {}
    for label, kind, unit in zip(
        description.labels, description.types, description.units, strict=True
    ):
        channel = add(listed, "channel", label=label, type=kind or "misc", unit=unit or "none")
        if entry := known.get(label):
            for key in ("kind", "coil_type", "coord_frame"):
                ElementTree.SubElement(channel, key).text = str(int(entry[key]))
            add(channel, "loc", **dict(zip(LOC, entry["loc"].tolist(), strict=True)))
    if info:
        notes["fif"] = base64.b64encode(files.info_to_bytes(info)).decode()
        notes |= {"maxshield": 1} if info.get("maxshield") else {}  # FIF keeps it with the samples
    add(desc, "rtmeg", **notes)
    return desc


def add(parent: Element, tag: str, /, **children: object) -> Element:
    """Append an element with one text child for each keyword."""
    element = ElementTree.SubElement(parent, tag)
    for name, value in children.items():
        ElementTree.SubElement(element, name).text = NOT_XML.sub("\ufffd", str(value))
    return element
