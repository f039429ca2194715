"""`sss`: signal space separation."""

from typing import Literal

from rtmeg.config.stream import Multipole
from rtmeg.core.spatial import spatial_method
from rtmeg.methods.sss.multipole import MultipoleFitter, MultipoleReport


class Sss(Multipole):
    """Signal space separation. Rebuilds bad channels."""

    method: Literal["sss"]


METHOD = spatial_method(Sss, MultipoleFitter, MultipoleReport, keeps_outside=False)
