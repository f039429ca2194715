"""`beamspace`, `ssp` and `hfc`: orthogonal projections."""

from collections.abc import Iterable

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.streams import Beamspace, Hfc, Ssp
from rtmeg.engine.operator import Operator, Upstream
from rtmeg.engine.stages.base import Context
from rtmeg.engine.stages.spatial import Fit, Fitter
from rtmeg.errors import RtmegError
from rtmeg.geometry import files, multipoles
from rtmeg.geometry.sensors import Sensors
from rtmeg.methods import beamspace
from rtmeg.methods.linalg import orthonormal


class BeamspaceFitter(Fitter):
    """Keeps the fields that some sources can produce (Sekihara et al. 2018, equation 23)."""

    uses_lead = True

    def __init__(self, settings: Beamspace, context: Context) -> None:
        self.layout = context.source
        self._dimension = settings.dimension
        name = settings.region
        lead = (context.region(name) if name else context.geometry.head.source_space).lead
        self._factor = beamspace.factor(lead, context.geometry.sensors.noise)

    def fit(self, upstream: Upstream, state: None) -> Fit:
        values, vectors = beamspace.spectrum(upstream.lead(self._factor))
        size = self._dimension
        if size == "auto":
            size = beamspace.dimension(values, share=1)
        if size > upstream.rank:
            raise RtmegError(f"exceeds the data's rank of {upstream.rank}. Lower it.", "dimension")
        basis, whitener = vectors[:, :size], upstream.whitener
        operator = Operator(whitener.filters(basis), whitener.patterns(basis).T)
        return Fit(operator, size, {"dimension": size})


def projector_fields(projectors: Iterable[mne.Projection], sensors: Sensors) -> Array:
    """The vectors (channels, k) of MNE's projectors that touch these sensors."""
    vectors = []
    for projector in projectors:
        rows = sensors.rows_in(projector["data"]["col_names"])
        vectors += [v for v in projector["data"]["data"][:, rows] * (rows >= 0) if v.any()]
    return np.array(vectors, float).reshape(-1, len(sensors)).T


def rejection(fields: Array, good: Array) -> Operator:
    """Removes the span of `fields` on the `good` channels, orthogonally in SI units as MNE does."""
    norms = np.linalg.norm(fields[good], axis=0)
    span = orthonormal(fields[good][:, norms > 0] / norms[norms > 0], 1e-2)
    basis = np.zeros((len(fields), span.shape[1]))
    basis[good] = span
    return Operator(basis, -basis.T, keep=True)


class Rejection(Fitter):
    fields: Array
    key: str

    def fit(self, upstream: Upstream, state: None) -> Fit:
        operator = rejection(self.fields, upstream.whitener.good)
        removed = operator.reads.shape[1]
        if removed >= upstream.rank:
            message = f"removes {removed} components from data of rank {upstream.rank}. Use fewer."
            raise RtmegError(message, self.key)
        return Fit(operator, upstream.rank - removed, {"rank_removed": removed})


class SspFitter(Rejection):
    """Signal space projection (Uusitalo and Ilmoniemi 1997)."""

    key = "projectors"

    def __init__(self, settings: Ssp, context: Context) -> None:
        self.layout = context.source
        sensors = context.geometry.sensors
        projectors = sensors.info["projs"]
        if settings.projectors:
            with files.reading(settings.projectors, "projectors", self.key):
                projectors = mne.read_proj(settings.projectors)
        self.fields = projector_fields(projectors, sensors)
        if not self.fields.size:
            message = "there are none for these MEG channels. Name a file that holds some."
            raise RtmegError(message, self.key)


class HfcFitter(Rejection):
    """Homogeneous field correction (Tierney et al. 2021)."""

    key = "order"

    def __init__(self, settings: Hfc, context: Context) -> None:
        self.layout = context.source
        sensors = context.geometry.sensors
        if "grad" in sensors.types:
            message = 'hfc is for arrays of magnetometers. Use "sss" with planar gradiometers.'
            raise RtmegError(message, "method")
        self.fields = multipoles.external_basis(sensors, settings.order)
