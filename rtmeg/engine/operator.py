"""Spatial operators, and what a stage knows of the data that reach it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtmeg.arrays import Array
from rtmeg.engine.window import Window
from rtmeg.geometry.noise import Whitener


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix in factors: `x @ reads @ writes`, plus x itself if `keep`. All in SI units."""

    reads: Array
    """(inputs, k)."""
    writes: Array | None = None
    """(k, outputs); None stands for the identity."""
    keep: bool = False
    adaptive: bool = False
    """Whether the data shaped it."""

    def __post_init__(self) -> None:
        for name in ("reads", "writes"):
            if (matrix := getattr(self, name)) is not None:
                if not np.isfinite(matrix).all():
                    raise ArithmeticError("the fit gave an operator that is not finite")
                object.__setattr__(self, name, np.ascontiguousarray(matrix))

    @classmethod
    def removing(
        cls, patterns: Array, filters: Array, whitener: Whitener, adaptive: bool = False
    ) -> "Operator":
        """`I - patterns @ filters.T`, from whitened factors. Bad channels pass unchanged."""
        return cls(whitener.filters(filters), -whitener.patterns(patterns).T, True, adaptive)

    def __call__(self, samples: Array) -> Array:
        out: Array = samples @ self.reads
        if self.writes is not None:
            out = out @ self.writes
        if self.keep:
            out += samples
        return out

    def fields(self, fields: Array) -> Array:
        """Apply it to (channels, ...)."""
        return self(fields.reshape(len(fields), -1).T).T.reshape(-1, *fields.shape[1:])


Chain = tuple[Operator, ...]


def through(chain: Chain, fields: Array) -> Array:
    for operator in chain:
        fields = operator.fields(fields)
    return fields


@dataclass(frozen=True, eq=False)
class Upstream:
    """Lead field, covariance and rank as they are below the operators of a stage's ancestors."""

    whitener: Whitener
    rank: int
    window: Window
    time: float = 0.0
    """Seconds of input so far."""
    chain: Chain = ()
    """All operators since the sensors."""
    since_window: Chain = ()
    """The operators since the place where `window` was taken."""
    mean: Array | None = None
    """In SI units; None before any sample."""

    @property
    def count(self) -> int:
        return self.window.count

    def lead(self, lead: Array) -> Array:
        """A lead field (channels, ...) as it appears here, whitened."""
        return self.whitener.fields(through(self.chain, lead))

    @cached_property
    def cov(self) -> Array:
        """Whitened covariance of the window."""
        half = through(self.since_window, self.window.statistics[1])
        return self.whitener.covariance(through(self.since_window, half.T))

    def samples(self, count: int) -> Array:
        """The last samples (count, channels), centred, in SI units."""
        assert self.window.recent is not None
        return through(
            self.since_window, (self.window.recent[-count:] - self.window.statistics[0]).T
        ).T

    def recent(self, filters: Array) -> Array:
        """The last samples (samples, k), centred, behind whitened `filters` (good, k)."""
        assert self.window.recent is not None
        return self._behind(filters, self.window.recent)

    def coarse(self, filters: Array) -> tuple[Array, float]:
        """The same for a longer stretch at a lower rate, and that rate."""
        assert self.window.coarse is not None
        return self._behind(filters, self.window.coarse), self.window.sfreq / self.window.step

    def _behind(self, filters: Array, samples: Array) -> Array:
        reads = self.whitener.filters(filters)
        for operator in reversed(self.since_window):
            back = reads if operator.writes is None else operator.writes @ reads
            reads = operator.reads @ back + (reads if operator.keep else 0)
        courses: Array = samples @ reads - self.window.statistics[0] @ reads
        return courses

    def below(self, operator: Operator, offset: Array | None, rank: int) -> "Upstream":
        mean = None if self.mean is None else operator(self.mean)
        return replace(
            self,
            rank=rank,
            chain=(*self.chain, operator),
            since_window=(*self.since_window, operator),
            mean=mean if mean is None or offset is None else mean + offset,
        )

    def observed(self, window: Window) -> "Upstream":
        """The same place with a window of its own, as a temporal filter makes necessary."""
        mean = window.statistics[0] if window.count else None
        return replace(self, window=window, since_window=(), mean=mean)
