"""What a source says about its channels."""

from dataclasses import dataclass

import mne
from mne.io.constants import FIFF

from rtmeg.core.block import Layout
from rtmeg.geometry.records import processing

SI_NAMES = {FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_T_M: "T/m", FIFF.FIFF_UNIT_V: "V"}


@dataclass(frozen=True, eq=False)
class Description:
    """A stream's header. Texts are empty where the source gives none."""

    name: str
    sfreq: float
    labels: tuple[str, ...]
    types: tuple[str, ...]
    units: tuple[str, ...]
    format: str = "float32"
    info: mne.Info | None = None
    """The geometry, if the source carries it."""
    exact: bool = False
    """Whether MNE or rtmeg wrote the names and units, so that a scanner's quirks do not apply."""
    key: str = "input.lsl"
    """The config key that chooses this source, for error messages."""
    cautions: tuple[str, ...] = ()
    """What a user should know of it."""

    def continues(self, other: "Description") -> bool:
        """Whether one header is true of both, so that their samples may share a file."""
        if (self.labels, self.units, self.sfreq) != (other.labels, other.units, other.sfreq):
            return False
        own, theirs = (each.info and processing(each.info) for each in (self, other))
        return not mne.utils.object_diff(own, theirs)

    @classmethod
    def of_info(cls, name: str, info: mne.Info) -> "Description":
        """The samples of a recording as MNE returns them, in SI units."""
        units = tuple(SI_NAMES.get(channel["unit"], "") for channel in info["chs"])
        types = tuple(info.get_channel_types())
        placed = info if {"mag", "grad"} & set(types) else None
        return cls(name, info["sfreq"], tuple(info.ch_names), types, units, "float32", placed, True)

    @classmethod
    def of_layout(cls, name: str, layout: Layout, info: mne.Info | None = None) -> "Description":
        return cls(name, layout.sfreq, layout.channels, layout.types, layout.units, "float32", info)
