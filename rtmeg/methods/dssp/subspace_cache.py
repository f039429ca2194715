"""The signal subspace of a set of sources, as the data at one place in the tree hold it."""

from dataclasses import dataclass, replace

from rtmeg.arrays import Array
from rtmeg.config.stream import Auto
from rtmeg.core.linear_map import Chain, through
from rtmeg.core.stage import Context
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.geometry.head import Dipoles
from rtmeg.geometry.noise import Whitener
from rtmeg.memo import Memo
from rtmeg.methods.beamspace import gram
from rtmeg.methods.dssp import guard
from rtmeg.methods.dssp.subspace import needed_dimension

GAIN_ERROR, REGION_ERROR = 3e-5, 1e-3
"""Share of a source's power that no lead field explains: with gains off by 0.5 %, and in a
region that misses the source by a centimetre or so."""


@dataclass(frozen=True, eq=False)
class Subspace:
    """The split of the whitened channels' space."""

    values: Array
    vectors: Array
    """The eigenvalues and eigenvectors of the lead field's Gram matrix."""
    size: int
    brain: guard.BrainModel

    @property
    def inside(self) -> Array:
        return self.vectors[:, : self.size]

    @property
    def outside(self) -> Array:
        return self.vectors[:, self.size :]

    def grown(self, cov: Array) -> "Subspace":
        """Large enough for the brain activity in `cov`."""
        return replace(self, size=needed_dimension(cov, self.values, self.vectors, self.size))


class Subspaces:
    """The subspace of the `region` of this name, or else of the whole source space."""

    def __init__(self, context: Context, region: str | None, dimension: int | Auto) -> None:
        self._region = (region, context.regions[region]) if region else None
        self._dimension = dimension
        self._cached = Memo(self._compute, 2)

    def __call__(self, upstream: Upstream) -> Subspace:
        # An adaptive operator above is a DSSP, which leaves the fields of sources as they are.
        fixed = tuple(operator for operator in upstream.chain if not operator.adaptive)
        geometry = upstream.geometry
        sources = geometry.region(*self._region) if self._region else geometry.extent.sources
        return self._cached(sources, upstream.whitener, fixed)

    def _compute(self, sources: Dipoles, whitener: Whitener, chain: Chain) -> Subspace:
        lead = whitener.fields(through(chain, sources.lead))
        values, vectors = gram.spectrum(lead)
        size = gram.dimension(values) if self._dimension == "auto" else self._dimension
        if size > len(values) - 4:
            message = f"{size} leaves no room outside, with {len(values)} good channels. Lower it."
            raise RtmegError(message, "dimension")
        error = REGION_ERROR if self._region else GAIN_ERROR
        brain = guard.brain_model(lead, sources.points, values, vectors, error)
        return Subspace(values, vectors, size, brain)
