"""The short way to a spatial method: a function from what is known of the data to a matrix."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.sections import Region
from rtmeg.config.stream import Stream
from rtmeg.core.guarded import explaining
from rtmeg.core.linear_map import LinearMap, through
from rtmeg.core.spatial import Fit, Fitter, spatial_method
from rtmeg.core.stage import Context, Method
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import LEAST_SAMPLES
from rtmeg.errors import RtmegError, suggest

FULL_RANK = 1e-6
"""An output's direction counts if it is this strong beside the strongest, in amplitude."""


class Observation:
    """What is known, at one fit, of the good channels that a stream reads. All is in SI units."""

    def __init__(self, upstream: Upstream, regions: Mapping[str, Region]) -> None:
        self._upstream, self._regions, self._good = upstream, regions, upstream.whitener.good

    @cached_property
    def info(self) -> mne.Info:
        """MNE's description of those channels, with the head where it is now."""
        sensors = self._upstream.geometry.sensors
        info = mne.Info(sensors.info, comps=[], projs=[])
        return mne.pick_info(info, sensors.picks[self._good], verbose="error")

    @property
    def rank(self) -> int:
        """How many independent directions the streams above have left in the data."""
        return self._upstream.rank

    @property
    def count(self) -> int:
        """The samples in the sliding window, or 0 while there are too few for a covariance."""
        upstream = self._upstream
        least = max(LEAST_SAMPLES, min(upstream.rank, upstream.window.length // 2))
        return upstream.count if upstream.count >= least else 0

    @cached_property
    def covariance(self) -> Array:
        """(channels, channels), over the window. While `count` is 0, that of nominal noise."""
        whitener = self._upstream.whitener
        white = self._upstream.cov if self.count else np.eye(len(whitener))
        return whitener.patterns(whitener.patterns(white)[self._good].T)[self._good]

    def lead_field(self, region: str | None = None) -> Array:
        """The fields (channels, points, 3) of unit dipoles in a region, or in the whole brain.

        They have been through the operators of the streams above.
        """
        geometry, regions = self._upstream.geometry, self._regions
        if region is not None and region not in regions:
            raise RtmegError(f"there is no region '{region}'. {suggest(region, regions)}")
        sources = geometry.region(region, regions[region]) if region else geometry.head.source_space
        return np.asarray(through(self._upstream.chain, sources.lead)[self._good])


class MatrixFitter(Fitter):
    """Computes a spatial method's matrix, which rtmeg applies to every block."""

    adaptive = False
    """Set it if the matrix depends on the covariance. It is then fitted at every refit, and not
    only when the bad channels, the head or the streams above have changed."""
    uses_lead = True

    def __init__(
        self, context: Context, outputs: Sequence[str] | None = None, unit: str = ""
    ) -> None:
        """With names for its `outputs`, it gives time courses in `unit`, and not sensors."""
        self.layout, self._regions = context.source, context.regions
        if outputs is not None:
            types, units = ("misc",) * len(outputs), (unit,) * len(outputs)
            self.layout = replace(
                self.layout, kind="source", channels=tuple(outputs), types=types, units=units
            )

    @abstractmethod
    def matrix(self, seen: Observation) -> Array:
        """The matrix for the good channels: (outputs, channels), or square for sensors.

        Live, this runs on a copy of the fitter in another process, so it must change nothing.
        """

    def fit(self, upstream: Upstream, state: None) -> Fit:
        seen, whitener = Observation(upstream, self._regions), upstream.whitener
        good, noise, sensors = whitener.good, whitener.noise, self.layout.kind == "sensor"
        with explaining(type(self)):
            matrix = np.asarray(self.matrix(seen), float)
            shape = len(good) if sensors else len(self.layout.channels), len(good)
            if matrix.shape != shape:
                raise ValueError(f"its matrix has the shape {matrix.shape}, and not {shape}")
            if not np.isfinite(matrix).all():
                raise ValueError("its matrix holds NaN or infinity")
        if sensors:  # bad channels pass unchanged
            full = np.eye(len(noise))
            full[np.ix_(good, good)] = matrix
        else:
            full = np.zeros((len(matrix), len(noise)))
            full[:, good] = matrix
        scaled = matrix * noise[good] / (noise[good, None] if sensors else 1)
        strengths = np.linalg.svd(scaled, compute_uv=False)
        rank = min(upstream.rank, int(np.sum(strengths > FULL_RANK * strengths[0])))
        # The lead fields below skip an adaptive map of sensors, as only DSSP's spare all sources.
        operator = LinearMap(full.T, adaptive=self.adaptive and not sensors)
        return Fit(operator, max(1, rank), warming_up=self.adaptive and not seen.count)


def matrix_method(settings: type[Stream], fitter: Callable[[Any, Context], MatrixFitter]) -> Method:
    """The `Method` that applies the matrix of `fitter(settings, context)`."""
    return spatial_method(settings, fitter)
