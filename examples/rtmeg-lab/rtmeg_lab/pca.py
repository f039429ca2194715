"""`pca`: remove the strongest principal components of the sliding window."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtmeg.stage import Context, MatrixFitter, Observation, Stream, matrix_method


class Pca(Stream):
    """Remove the strongest components, whether they come from the brain or not."""

    method: Literal["pca"]
    components: int = Field(2, ge=1, le=20)
    """How many to remove."""


class PcaFitter(MatrixFitter):
    adaptive = True

    def __init__(self, settings: Pca, context: Context) -> None:
        super().__init__(context)
        self._components = settings.components

    def matrix(self, seen: Observation) -> NDArray[np.float64]:
        scale = np.where(np.array(seen.info.get_channel_types()) == "grad", 100.0, 1.0)
        vectors = np.linalg.eigh(seen.covariance / np.outer(scale, scale))[1]
        strongest = vectors[:, -self._components :] if seen.count else vectors[:, :0]
        removed = (scale[:, None] * strongest) @ (strongest.T / scale)
        return np.asarray(np.eye(len(scale)) - removed)


METHOD = matrix_method(Pca, PcaFitter)
