"""From a covariance to the interference's patterns and the references that measure it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import complement, decibels, inverse_root, principal
from rtmeg.methods.dssp import unmixing
from rtmeg.methods.dssp.attribution import FOCAL_RATIO, attribute
from rtmeg.methods.dssp.background import GAIN_FLOOR, Background, Decomposition
from rtmeg.methods.dssp.intersection import MOST_COMPONENTS
from rtmeg.methods.dssp.priors import Priors, focused
from rtmeg.methods.dssp.spectra import band_covariances, is_rhythmic

Courses = Callable[[Array], tuple[Array, float]]
"""Gives the samples (n, k) behind some filters (channels, k), and their rate."""
CAUTION = 3.0
"""What references hold of the brain distorts it for good, while their noise averages out. This
weight lowers the distortion by a third. A larger one amplifies interference too weak to be seen."""
MUSCLE_SHARE = 0.3
PROTECTION, NOISE_DOUBT = 2.0, 4.0
PROBES = 12
"""Directions of each kind from which the spectra of the brain and of the noise are taken."""
COSTLY_DB = -5.0
"""From here on, what cleaning subtracts of the brain and the noise is worth a warning."""
MISTAKABLE = 0.05
"""The same for the share of the brain that the guard cannot protect."""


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
    protected: Array
    """The fields (channels, m) of the brain's transients, which the references hardly pass."""

    @property
    def cosines(self) -> Array:
        """The correlation of each reference with the interference in it."""
        return np.asarray(np.sqrt(np.maximum(1 - 1 / self.ratios, 0)))

    @property
    def gains(self) -> Array:
        """`patterns`, shrunk to what a fixed matrix best subtracts: Wiener's gains."""
        return np.asarray(self.patterns * self.cosines**2)


def find_interference(
    found: Decomposition,
    priors: Priors,
    courses: Courses,
    latest: Courses,
    threshold: float,
    smear: Callable[[Array], Array] = lambda fields: fields[:, :0],
    protected: Array | None = None,
    learn: Callable[[Interference], Array | None] = lambda found: None,
    muscles: Array | None = None,
) -> Interference:
    """Part what stands out into interference and brain.

    Args:
        found: The covariance against the background's model.
        courses: A long stretch of the data at a low rate.
        latest: The stretch that matters most, at the full rate.
        threshold: The least cosine of a component that is removed.
        smear: How fields of the brain have changed within the data, as the head moved. The change
            of a strong source is a component of its own, too fine to pass for brain by itself.
    """
    ratios = found.ratios[: found.count]
    patterns = found.patterns[:, : found.count] * np.sqrt(ratios)
    filters = found.filters[:, : found.count] / np.sqrt(ratios)

    def rhythmic(course: Array) -> bool:
        return is_rhythmic(*latest(filters @ course[:, None]))

    muscular = np.zeros((len(ratios), 0))
    if muscles is not None and muscles.size and len(ratios):
        shares, turn = np.linalg.eigh(filters.T @ muscles @ (muscles.T @ filters))
        muscular = turn[:, shares > MUSCLE_SHARE]
    owner = attribute(patterns, ratios, found.chance, priors, rhythmic, muscular)
    mixing, count = _unmixed(patterns, filters, ratios, owner.brain, priors, courses)
    fields, spared = np.hsplit(patterns @ mixing, [count])
    parts = partial(_references, found, priors, fields, spared, owner.doubtful, threshold, smear)
    first = parts(spared[:, :0] if protected is None else protected)
    return first if (learnt := learn(first)) is None else parts(learnt)


def _references(
    found: Decomposition,
    priors: Priors,
    fields: Array,
    spared: Array,
    doubtful: Array,
    threshold: float,
    smear: Callable[[Array], Array],
    protected: Array,
) -> Interference:
    protected = _denoised(protected, priors)
    reads = _cautious_filters(fields, np.hstack([spared, PROTECTION * protected]), found.model, priors)
    loads = found.patterns.T @ reads
    own = np.hstack([spared, smear(spared)]).T @ reads
    scale = inverse_root(loads.T @ loads + own.T @ own)
    strengths, turn = principal(scale.T @ (loads.T * found.ratios @ loads) @ scale)
    strengths = np.maximum(strengths, 1)
    # Interference comes as a series of falling strengths. Weak components alone are chance.
    kept = (1 - 1 / strengths >= threshold**2) & (strengths[:1] > found.certain)
    kept[MOST_COMPONENTS:] = False
    rest = found.filters[:, found.count :]
    modes = priors.vectors[:, np.r_[: min(PROBES, len(rest)), -min(PROBES, len(rest)) : 0]]
    return Interference(
        fields @ np.linalg.inv(scale @ turn).T[:, kept],
        reads @ scale @ turn[:, kept],
        strengths[kept],
        spared,
        doubtful,
        rest @ (rest.T @ modes),
        protected,
    )


def _denoised(fields: Array, priors: Priors) -> Array:
    """Filters would otherwise be made blind to a measured field by way of the noise in it."""
    terms = priors.vectors.T @ fields
    noise = NOISE_DOUBT * np.mean(terms[-max(1, len(terms) // 3) :] ** 2, axis=0)
    brain = (priors.values / priors.values.sum())[:, None] * np.sum(terms**2, axis=0)
    return np.asarray(priors.vectors @ (terms * brain / (brain + noise + 1e-300)))


def _cautious_filters(fields: Array, spared: Array, model: Background, priors: Priors) -> Array:
    """The quietest filters of unit gain for `fields`, were the brain `CAUTION` times as loud."""
    brain = np.hstack([priors.vectors * np.sqrt(model.brain), spared])
    cov = CAUTION * (brain @ brain.T)
    cov[np.diag_indices(len(cov))] += model.noise + CAUTION * GAIN_FLOOR * model.brain.mean()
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
    focal = np.diag(model)[count:] < 1 / FOCAL_RATIO
    strong = fields[:, count:][:, focal]
    solved = focused(priors, strong, fields) if focal.any() else priors.brain @ fields
    costs = unmixing.Costs(fields.T @ solved, fields.T @ priors.outside @ fields, fields.T @ fields)
    bands = band_covariances(*courses(filters @ turn), unmixing.EDGES_HZ)
    return turn @ unmixing.unmix(count, model, bands, costs, len(patterns)), count


def cautions(found: Interference, model: Background, priors: Priors) -> list[str]:
    """What a reader of the cleaned data should know, in plain words."""
    brain, texts = float(model.brain.sum()), []
    if (unsure := float(np.sum(found.spared[:, found.doubtful] ** 2))) > brain:
        texts.append(
            f"Activity {decibels(unsure, brain):.0f} dB above the ongoing brain signal could come "
            "from the brain or from metal close to it. It was left in. Look at the channels before "
            "you trust them."
        )
    if decibels(float(np.sum(found.gains**2)), brain + model.noise.sum()) > COSTLY_DB:
        texts.append(
            "These sensors hardly tell this interference from the brain, so cleaning also changes "
            "weak brain activity by half its size or more. Remove what metal you can."
        )
    if found.ratios.size and priors.mistakable > MISTAKABLE:
        texts.append(
            f"To these sensors, {priors.mistakable:.0%} of the brain, in its deep and low parts, "
            "looks like interference. Strong activity there may be removed with it."
        )
    if found.ratios.size == MOST_COMPONENTS:
        texts.append(
            f"There is more interference than the {MOST_COMPONENTS} components that are removed, "
            "so some stays in. Check the shielding, and remove what metal you can."
        )
    return texts
