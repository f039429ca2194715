"""`exsss`: favour deep or superficial sources (Özkurt 2009, equation 3.43)."""

from typing import Literal

from rtmeg.core.spatial import spatial_method
from rtmeg.methods.sss.weighted import Weighted, WeightedFitter, WeightedReport


class Exsss(Weighted):
    """Favour deep or superficial sources. Includes the SSS step."""

    method: Literal["exsss"]


METHOD = spatial_method(Exsss, WeightedFitter, WeightedReport, keeps_outside=False)
