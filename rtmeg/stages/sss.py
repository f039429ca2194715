"""`sss`: signal space separation."""

from typing import Literal

from rtmeg.settings.stream import Multipole
from rtmeg.stages.common.multipole import MultipoleFitter, MultipoleReport
from rtmeg.stages.common.spatial import spatial_method


class Sss(Multipole):
    """Signal space separation. Rebuilds bad channels."""

    method: Literal["sss"]


METHOD = spatial_method(Sss, MultipoleFitter, MultipoleReport, keeps_outside=False)
