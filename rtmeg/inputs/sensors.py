"""The sensors of an input, which need positions only if something spatial is asked for."""

import mne

from rtmeg.config.sections import Input
from rtmeg.core import units
from rtmeg.core.description import Description
from rtmeg.files.fif_text import distinct
from rtmeg.geometry.sensors import Sensors, load_sensors
from rtmeg.inputs.align import refuse_irregular

MEG_TYPES = {"mag": "mag", "megmag": "mag", "meggradaxial": "mag", "opm": "mag"}
MEG_TYPES |= {"grad": "grad", "meggrad": "grad", "meggradplanar": "grad"}
"""As MNE and BIDS spell them. MNE treats axial gradiometers as magnetometers."""


def sensors_for(
    settings: Input, source: Description | None, positions: bool, read: mne.Info | None = None
) -> Sensors:
    """Those of `input.sensors`, whose content may have been `read`, or else the source's own."""
    if not source:
        return load_sensors(settings, None, False, read, positions)
    if positions or settings.sensors or source.info:
        return load_sensors(settings, source.info, source.exact, read, positions)
    refuse_irregular(source)
    names = [label or f"channel {number}" for number, label in enumerate(source.labels, 1)]
    types = list(map(_type, source.types, source.units))
    info = mne.create_info(distinct(names), source.sfreq, types, verbose="error")
    return Sensors(info, stated=False, positions=False)


def _type(stated: str, unit: str) -> str:
    """A channel that says nothing else of itself counts as MEG."""
    if stated not in ("", "meg"):
        return MEG_TYPES.get(stated, "misc")
    if units.to_volts(unit) and not stated:
        return "misc"
    return "grad" if units.to_si(unit, True) and not units.to_si(unit, False) else "mag"
