"""From a covariance to the interference's patterns and the references that measure it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import complement, inverse_root, principal
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp import unmixing
from rtmeg.methods.dssp.attribution import attribute
from rtmeg.methods.dssp.background import Background, Decomposition
from rtmeg.methods.dssp.intersection import MOST_COMPONENTS
from rtmeg.methods.dssp.priors import Priors, focused
from rtmeg.methods.dssp.spectra import band_covariances, is_rhythmic

Courses = Callable[[Array], tuple[Array, float]]
"""Gives the samples (n, k) behind some filters (channels, k), and their rate."""


@dataclass(frozen=True, eq=False)
class Interference:
    """Whitened; `x - patterns @ filters.T @ x` holds none of it, and all of `spared`."""

    patterns: Array
    filters: Array
    """(channels, r). Without interference, the references would have unit variance."""
    ratios: Array
    """The variance that each does have, largest first. They are uncorrelated."""
    spared: Array
    """The brain's components that stand out, as patterns of unit-variance courses (channels, k)."""
    doubtful: Array
    """For each of those, whether it may be interference after all."""
    probes: Array
    """Filters (channels, q) that pass neither the interference nor `spared`."""

    @property
    def cosines(self) -> Array:
        """The correlation of each reference with the interference in it."""
        return np.asarray(np.sqrt(np.maximum(1 - 1 / self.ratios, 0)))

    @property
    def gains(self) -> Array:
        """`patterns`, shrunk to what a fixed matrix best subtracts: Wiener's gains."""
        return np.asarray(self.patterns * self.cosines**2)


@dataclass(frozen=True, eq=False)
class Separated:
    """What stands out from the background, as patterns of unit-variance courses."""

    found: Decomposition
    priors: Priors
    fields: Array
    """The interference."""
    spared: Array
    doubtful: Array


def separate(
    found: Decomposition,
    priors: Priors,
    courses: Courses,
    latest: Courses,
    muscles: Array | None = None,
) -> Separated:
    """Part what stands out into interference and brain.

    Args:
        found: The covariance against the background's model.
        courses: A long stretch of the data at a low rate.
        latest: The stretch that matters most, at the full rate.
        muscles: Patterns in that covariance which are interference, however they look.
    """
    ratios = found.ratios[: found.count]
    patterns = found.patterns[:, : found.count] * np.sqrt(ratios)
    filters = found.filters[:, : found.count] / np.sqrt(ratios)

    def rhythmic(course: Array) -> bool:
        return is_rhythmic(*latest(filters @ course[:, None]))

    muscular = np.zeros((len(ratios), 0))
    if muscles is not None:
        shares, turn = np.linalg.eigh(filters.T @ muscles @ (muscles.T @ filters))
        muscular = turn[:, shares > c.MUSCLE_SHARE]
    owner = attribute(patterns, ratios, found.chance, priors, rhythmic, muscular)
    mixing, count = _unmixed(patterns, filters, ratios, owner.brain, priors, courses)
    fields, spared = np.hsplit(patterns @ mixing, [count])
    return Separated(found, priors, fields, spared, owner.doubtful)


def references(
    parts: Separated, threshold: float, smear: Callable[[Array], Array], spikes: Array
) -> Interference:
    """The interference, with the filters that measure it.

    Args:
        threshold: The least cosine of a component that is removed.
        smear: How fields of the brain have changed within the data, as the head moved. The change
            of a strong source is a component of its own, too fine to pass for brain by itself.
        spikes: Fields (channels, m) that the filters should not pass.
    """
    found, priors, fields, spared = parts.found, parts.priors, parts.fields, parts.spared
    protected = np.hstack([spared, c.PROTECTION * _denoised(spikes, priors)])
    reads = _cautious_filters(fields, protected, found.model, priors)
    loads = found.patterns.T @ reads
    own = np.hstack([spared, smear(spared)]).T @ reads
    scale = inverse_root(loads.T @ loads + own.T @ own)
    strengths, turn = principal(scale.T @ (loads.T * found.ratios @ loads) @ scale)
    strengths = np.maximum(strengths, 1)
    # Interference comes as a series of falling strengths. Weak components alone are chance.
    kept = (1 - 1 / strengths >= threshold**2) & (strengths[:1] > found.certain)
    kept[MOST_COMPONENTS:] = False
    rest = found.filters[:, found.count :]
    modes = priors.vectors[:, np.r_[: min(c.PROBES, len(rest)), -min(c.PROBES, len(rest)) : 0]]
    return Interference(
        fields @ np.linalg.inv(scale @ turn).T[:, kept],
        reads @ scale @ turn[:, kept],
        strengths[kept],
        spared,
        parts.doubtful,
        rest @ (rest.T @ modes),
    )


def _denoised(fields: Array, priors: Priors) -> Array:
    """Filters would otherwise be made blind to a measured field by way of the noise in it."""
    terms = priors.vectors.T @ fields
    noise = c.NOISE_DOUBT * np.mean(terms[-max(1, len(terms) // 3) :] ** 2, axis=0)
    brain = (priors.values / priors.values.sum())[:, None] * np.sum(terms**2, axis=0)
    return np.asarray(priors.vectors @ (terms * brain / (brain + noise + 1e-300)))


def _cautious_filters(fields: Array, spared: Array, model: Background, priors: Priors) -> Array:
    """The quietest filters of unit gain for `fields`, were the brain `CAUTION` times as loud."""
    brain = np.hstack([priors.vectors * np.sqrt(model.brain), spared])
    cov = c.CAUTION * (brain @ brain.T)
    cov[np.diag_indices(len(cov))] += model.noise + c.CAUTION * c.GAIN_FLOOR * model.brain.mean()
    solved = np.linalg.solve(cov, fields)
    return np.asarray(np.linalg.solve(fields.T @ solved, solved.T).T)


def _unmixed(
    patterns: Array, filters: Array, ratios: Array, brain: Array, priors: Priors, courses: Courses
) -> tuple[Array, int]:
    """The mixing matrix (r, r): first the interference, with its count, then `brain` in order."""
    turn, count = np.hstack([complement(brain), brain]), len(ratios) - brain.shape[1]
    if count in (0, len(ratios)):
        return turn, count
    fields, model = patterns @ turn, turn.T / ratios @ turn
    focal = np.diag(model)[count:] < 1 / c.FOCAL_RATIO
    strong = fields[:, count:][:, focal]
    solved = focused(priors, strong, fields) if focal.any() else priors.brain @ fields
    costs = unmixing.Costs(fields.T @ solved, fields.T @ priors.outside @ fields, fields.T @ fields)
    bands = band_covariances(*courses(filters @ turn), c.UNMIXING_EDGES_HZ)
    return turn @ unmixing.unmix(count, model, bands, costs, len(patterns)), count
