"""What `dssp` and `bdssp` share: removing what the inside and outside of a subspace share."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from rtmeg.arrays import Array
from rtmeg.config.base import fold, problem
from rtmeg.config.stream import Auto, Count, Stream
from rtmeg.core.linalg import orthonormal, reject
from rtmeg.core.linear_map import LinearMap
from rtmeg.core.spatial import Fit, Fitter
from rtmeg.core.stage import Context, Report
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import FIRST_FIT_S, LEAST_SAMPLES
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp import guard, smoothing
from rtmeg.methods.dssp.cancelling import AtWork
from rtmeg.methods.dssp.intersection import (
    MOST_COMPONENTS,
    Intersection,
    canceller,
    intersect,
    removed_db,
    unshrunk,
)
from rtmeg.methods.dssp.references import Smoothed
from rtmeg.methods.dssp.subspace_cache import Subspace, Subspaces

PAPER = {
    "form": "inside",
    "inside_components": 20,
    "outside_components": 20,
    "threshold": 0.99,
    "guard": False,
}
OUTSIDE_ONLY = {"smoothing": False, "onset": False, "memory_s": 0}
LOOK_BACK_S = 0.064
"""The smoother's predictors reach back this far, which spans two pulses of a stimulator."""


class IntersectionKeys(Stream):
    """Keys of the methods that remove what two subspaces share in time."""

    preset: Literal["live", "paper"] = "live"
    """`paper` changes the defaults to the published algorithm: inside form, 20 and 20
    components, threshold 0.99, and no guard, memory, onset detection or smoothing."""
    form: Literal["outside", "inside"] = "outside"
    """The side of the subspace from which the interference's time courses are read. `inside`
    has no smoothing, onset detection or memory."""
    dimension: Count | Auto = "auto"
    """Size of the signal subspace. In `dssp`, `auto` weighs every direction in place of a split."""
    inside_components: Count | Auto = "auto"
    """The papers' μ; `auto` takes the whole subspace."""
    outside_components: Count | Auto = "auto"
    """The papers' ν; `auto` takes those that stand above the noise."""
    threshold: float = Field(0.5, gt=0, le=1)
    """Smallest cosine of a component that counts as shared."""
    guard: bool = True
    """Spare components that sources in the protected space explain."""
    smoothing: bool = True
    """Keep noise and brain activity out of the subtracted time courses. It adds no delay."""

    timed_keys: ClassVar[Mapping[str, Any]] = OUTSIDE_ONLY

    def outdated_by(self, change: Mapping[str, Any]) -> set[str]:
        def replaced(key: str) -> bool:
            return key in change and fold(change[key]) != getattr(self, key)

        if replaced("preset"):
            return {*PAPER, *OUTSIDE_ONLY}
        return set(OUTSIDE_ONLY) if replaced("form") else set()

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, given: Any) -> Any:
        keys = {fold(k): v for k, v in given.items()} if isinstance(given, dict) else {}
        paper = fold(keys.get("preset")) == "paper"
        defaults: dict[str, Any] = dict(PAPER) if paper else {}
        if paper or fold(keys.get("form")) == "inside":
            defaults |= {key: off for key, off in OUTSIDE_ONLY.items() if key in cls.model_fields}
        return defaults | keys if defaults else given

    @model_validator(mode="after")
    def _suits_form(self) -> Self:
        for key in OUTSIDE_ONLY:
            if self.form == "inside" and getattr(self, key, False):
                raise problem(key, 'works only with form = "outside". Change one of the two.')
        return self


class IntersectionReport(Report):
    dimension: int
    """Size of the signal subspace."""
    rank_removed: int
    cosines: list[float] | None = None
    """Of the principal angles between the inside and the outside."""
    power_removed_db: float | None = None
    spared: int | None = None
    """Components that the guard kept because the brain explains them."""

    def remarks(self) -> list[str]:
        text = f"the guard spares {self.spared} strong component(s) that come from the brain."
        return [text] if self.spared else []


class Components(NamedTuple):
    """What the two sides share in one window. Patterns are whitened, (channels, k)."""

    space: Subspace
    shared: Intersection
    interference: Array
    spared: Array

    @property
    def protected(self) -> Array:
        """An orthonormal basis of the fields that must pass unchanged."""
        inside = self.space.inside
        return np.hstack([inside, orthonormal(reject(self.spared, inside))])


class Canceller(NamedTuple):
    """`I - gains @ filters.T`, in whitened units."""

    gains: Array
    filters: Array
    smoother: smoothing.Smoother | None = None

    @property
    def at_work(self) -> AtWork | None:
        return partial(Smoothed, self.smoother) if self.smoother else None

    def operator(self, whitener: Whitener) -> LinearMap:
        return LinearMap.removing(self.gains, self.filters, whitener, adaptive=True)


class IntersectionFitter(Fitter):
    """The steps of a fit, which `dssp` and `bdssp` put together in their own ways."""

    adaptive = True

    def __init__(self, settings: IntersectionKeys, context: Context, region: str | None) -> None:
        self.layout = context.source
        self._settings = settings
        self._subspace = Subspaces(context, region, settings.dimension)
        # A fixed number of components correlates by chance until there are many more samples.
        fixed = 0 if settings.outside_components == "auto" else settings.outside_components
        self._least = max(round(FIRST_FIT_S * self.layout.sfreq), LEAST_SAMPLES, 10 * fixed)

    def _waiting(self, upstream: Upstream, space: Subspace) -> Fit | None:
        """A fit that removes nothing, if the window is still too short."""
        if upstream.count >= min(self._least, upstream.window.length // 2):
            return None
        nothing = Canceller(space.inside[:, :0], space.inside[:, :0])
        report = IntersectionReport(dimension=space.size, rank_removed=0)
        return Fit(nothing.operator(upstream.whitener), upstream.rank, report, warming_up=True)

    def _components(self, upstream: Upstream, space: Subspace) -> Components:
        """The shared components, parted by the guard into interference and brain."""
        settings = self._settings
        shared = intersect(
            upstream.cov,
            space.inside,
            space.outside,
            settings.inside_components,
            settings.outside_components,
            settings.threshold,
            settings.form,
        )
        found = unshrunk(shared, space.inside) if settings.smoothing else shared.patterns
        if not settings.guard:
            return Components(space, shared, found, found[:, :0])
        fast = self._fast_courses(upstream, shared)
        return Components(space, shared, *guard.spare(found, fast, space.brain))

    @abstractmethod
    def _fast_courses(self, upstream: Upstream, shared: Intersection) -> Array:
        """The combinations of the shared time courses that the guard judges leniently."""

    def _canceller(self, upstream: Upstream, found: Components, patterns: Array) -> Canceller:
        """What removes the interference with these `patterns` from samples to come."""
        shared = found.shared
        if self._settings.form == "inside":
            return Canceller(
                patterns, shared.filters @ np.linalg.lstsq(shared.patterns, patterns)[0]
            )
        # In a window with few samples, the brain's leak is too uneven for the edge.
        edge = shared.edge * (1 + 2 * len(upstream.whitener) / upstream.count)
        plain = Canceller(*canceller(patterns, found.protected, edge))
        return self._smoothed(upstream, plain, shared.quiet) if self._settings.smoothing else plain

    def _smoothed(self, upstream: Upstream, plain: Canceller, quiet: Array) -> Canceller:
        gains, filters, _ = plain
        octaves = max(1, round(np.log2(LOOK_BACK_S * self.layout.sfreq)))
        references, noise = np.hsplit(
            upstream.recent(np.hstack([filters, quiet])), [gains.shape[1]]
        )
        # Thirty samples for each weight keep the predictors' own error small.
        if not references.size or not noise.size or len(references) < 2**octaves + 30 * octaves:
            return plain
        turn = smoothing.decouple(references)
        smoother = smoothing.fit_smoother(references @ turn, noise, octaves)
        return Canceller(gains @ turn, filters @ turn, smoother)

    def _report(
        self, upstream: Upstream, found: Components, removal: Canceller
    ) -> IntersectionReport:
        gains, filters, _ = removal
        return IntersectionReport(
            dimension=found.space.size,
            rank_removed=gains.shape[1],
            cosines=found.shared.cosines[:MOST_COMPONENTS].tolist(),
            power_removed_db=removed_db(upstream.cov, gains, filters),
            spared=found.spared.shape[1],
        )
