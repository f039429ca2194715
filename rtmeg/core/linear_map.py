"""The matrices that spatial stages apply, kept in factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.noise import Whitener
from rtmeg.geometry.sensors import Sensors

LARGE = 32
"""An operator with this many patterns is worth applying in single precision."""


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A matrix in factors: `x @ reads @ writes`, plus x itself if `keep`. All in SI units."""

    reads: Array
    """(inputs, k), with each filter in one stretch of memory."""
    writes: Array | None = None
    """(k, outputs); None stands for the identity."""
    keep: bool = False
    adaptive: bool = False
    """Whether the data shaped it."""
    adds: Array | None = None
    """F (outputs, k) such that its stage adds `F Fᵀ` to the covariance, by a filter in time."""
    destination: Sensors | None = None
    """Where it compensates movement: the sensors at the head position of its output."""
    projector: bool = False
    """Whether `rejecting` made it."""

    def __post_init__(self) -> None:
        for name, arranged in (("reads", np.asfortranarray), ("writes", np.ascontiguousarray)):
            if (matrix := getattr(self, name)) is not None:
                if not np.isfinite(matrix).all():
                    raise ArithmeticError("the fit gave an operator that is not finite")
                object.__setattr__(self, name, arranged(matrix, float))

    @classmethod
    def removing(
        cls, patterns: Array, filters: Array, whitener: Whitener, adaptive: bool = False
    ) -> "LinearMap":
        """`I - patterns @ filters.T`, from whitened factors. Bad channels pass unchanged."""
        return cls(whitener.filters(filters), -whitener.patterns(patterns).T, True, adaptive)

    @classmethod
    def rejecting(cls, span: Array) -> "LinearMap":
        """Removes the fields `span` (channels, k), orthonormal in SI units, as MNE does."""
        return cls(span, -span.T, keep=True, projector=True)

    def __call__(self, samples: Array) -> Array:
        out: Array = samples @ self.reads
        if self.writes is not None:
            out = out @ self.writes
        if self.keep:
            out += samples
        return out

    @cached_property
    def single(self) -> tuple[Array, Array] | None:
        """Large factors, such as the multipoles', in single precision, for centred samples.

        They then stay in a core's cache. With orthogonal patterns no large terms cancel, and the
        error is a millionth of the samples' distance from the centre.
        """
        if self.keep or self.writes is None or not LARGE <= len(self.writes) < len(self.reads):
            return None
        sizes = np.linalg.norm(self.writes, axis=0)
        sizes = np.maximum(sizes / (sizes.max() or 1.0), 1e-6)
        basis, mixing = np.linalg.qr((self.writes / sizes).T)
        filters, patterns = self.reads @ mixing.T, basis.T * sizes
        return filters.astype(np.float32, "C"), patterns.astype(np.float32, "C")

    def fields(self, fields: Array) -> Array:
        """Apply it to (channels, ...)."""
        return self(fields.reshape(len(fields), -1).T).T.reshape(-1, *fields.shape[1:])


Chain = tuple[LinearMap, ...]


def through(chain: Chain, fields: Array) -> Array:
    for operator in chain:
        fields = operator.fields(fields)
    return fields


def fixed_part(chain: Chain) -> Chain:
    """Without the adaptive operators: those are DSSPs, which leave sources' fields as they are."""
    return tuple(operator for operator in chain if not operator.adaptive)


def projected_out(chain: Chain, size: int) -> Array:
    """The fields (size, k) that projectors have removed since all channels were last rebuilt."""
    fields = np.zeros((size, 0))
    for operator in chain:
        if operator.projector:
            fields = np.hstack([fields, operator.reads])
        elif not operator.keep:
            fields = fields[:, :0]
    return fields
