"""Keep the brain and the noise in the references out of what is subtracted, without delay.

A reference y holds interference plus a little background e. Most interference is slow or narrow
in frequency, so at other frequencies y is all background, and subtracting it only adds error. The
causal Wiener filter estimates e from the past of all references, as means over stretches that
double in length, and that estimate is put back. Only references enter it, so the brain's own
activity is never filtered or delayed.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core import weighting
from rtmeg.core.linalg import principal
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference
from rtmeg.methods.dssp.spectra import Bands, band_covariances


@dataclass(frozen=True, eq=False)
class Estimator:
    lags: tuple[int, ...]
    """How many samples back each running sum is read. The first is 0, the present."""
    weights: Array
    """(r, lags · r): from those sums of the centred references to the background in them."""
    bounds: Array
    """Of the square of each reference's change from its recent mean."""
    limit: float
    """Of the estimate's squared norm, while the brain is no stronger than usual."""
    spread: Array
    """F (r, r) such that `F Fᵀ` is the background's covariance, which bounds the estimate's."""

    def trusted(self, sums: Array, power: Array) -> Array:
        """The background in the last samples, as far as it may be put back.

        Args:
            sums: The running sums (n, r) of the centred references.
            power: For each of those samples, 1 if the brain is as strong as usual.
        """
        past = sums.take(_rows_back(len(power), self.lags), 0)
        background = past.reshape(len(power), -1) @ self.weights.T
        change = past[:, 0] - past[:, 1] - (past[:, 0] - past[:, -1]) / self.lags[-1]
        excess = np.maximum(
            (np.vecdot(background, background) / self.limit)[:, None], change * change / self.bounds
        )
        excess /= np.maximum(power, 1.0)[:, None]
        excess *= excess
        return np.asarray(background / (excess * excess + 1.0))


@lru_cache(16)
def _rows_back(count: int, lags: tuple[int, ...]) -> Array:
    return np.asarray(np.arange(-count, 0)[:, None] - np.array(lags))


def band_edges(sfreq: float) -> Array:
    octaves = c.LOWEST_HZ * 2.0 ** np.arange(max(1, np.log2(sfreq / 3 / c.LOWEST_HZ)))
    return np.concatenate([[0], octaves, [sfreq / 2]])


def spectra(slow: Array, slow_sfreq: float, fast: Array, sfreq: float) -> Bands:
    """From a long stretch at a low rate and the latest samples, both (samples, k)."""
    edges = band_edges(sfreq)
    low, high = band_covariances(slow, slow_sfreq, edges), band_covariances(fast, sfreq, edges)
    quick = edges[:-1] >= min(c.SPLIT_HZ, slow_sfreq / 4)
    covs = np.where(quick[:, None, None], high.covs, low.covs)
    return Bands(covs, np.where(quick, high.counts, low.counts))


def split(
    bands: Bands, found: Interference, model: Background, priors: Priors
) -> tuple[Bands, Array]:
    """From the `bands` of the references and the probes: the references', and their background."""
    size = found.ratios.size
    probed = bands._replace(covs=bands.covs[:, size:, size:])
    background = _background_spectra(probed, found.filters, found.probes, model, priors)
    return bands._replace(covs=bands.covs[:, :size, :size]), background + 1e-8 * np.eye(size)


def _background_spectra(
    bands: Bands, filters: Array, probes: Array, model: Background, priors: Priors
) -> Array:
    """The background's covariance (bands, r, r) behind `filters` (channels, r).

    `bands` are those of the `probes`, each of which holds a known mixture of brain and noise.
    """

    def parts(columns: Array) -> Array:
        brain = np.sqrt(model.brain)[:, None] * (priors.vectors.T @ columns)
        return np.array([brain.T @ brain, model.noise * columns.T @ columns])

    design = np.diagonal(parts(probes), axis1=1, axis2=2).T
    observed = np.diagonal(bands.covs, axis1=1, axis2=2) + 1e-150
    shares = (
        np.ones((len(observed), 1)) * (observed / design.sum(1)).mean(1, keepdims=True) * [1, 1]
    )
    for _ in range(20):  # multiplicative updates, which keep both shares positive
        fitted = shares @ design.T
        shares *= (observed / fitted / fitted) @ design / ((1 / fitted) @ design + 1e-150) + 1e-9
    return np.tensordot(shares, parts(filters), 1)


def interference_spectra(bands: Bands, background: Array) -> Array:
    """What the references' covariances hold beyond the `background` and its chance excess."""
    roots = np.linalg.cholesky(background)
    white = np.linalg.inv(roots)
    ratios, turn = np.linalg.eigh(white @ bands.covs @ white.transpose(0, 2, 1))
    chance = 1 + np.sqrt(background.shape[1] / np.maximum(bands.counts, 1))[:, None]
    fields = roots @ turn * np.sqrt(np.maximum(ratios - chance, 0))[:, None]
    return np.asarray(fields @ fields.transpose(0, 2, 1))


@lru_cache(8)
def _design(sfreq: float) -> tuple[Array, Array, Array]:
    """The lags, and for each band the weighted products of the means' responses, and the means."""
    lags = 2 ** np.arange(max(1, round(np.log2(c.LOOK_BACK_S * sfreq))) + 1)
    edges = band_edges(sfreq)
    freqs = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(200) + 0.5) / 200
    turn = np.exp(-2j * np.pi * freqs / sfreq)[..., None]
    responses = (1 - turn**lags) / (1 - turn) / lags
    # Within a band, the density is taken to fall as 1 / f, like that of the brain.
    density = 1 / np.maximum(freqs, c.LOWEST_HZ / 4)
    weights = (weighting.weights(freqs, sfreq) + c.LEAST_WEIGHT) * density
    weighted = responses * (weights / density.sum(1, keepdims=True))[..., None]
    return lags, (weighted.transpose(0, 2, 1) @ responses.conj()).real, weighted.sum(1).real


def fit_estimator(bands: Bands, background: Array, sfreq: float) -> Estimator:
    """From the references' covariances and the background's, both between `band_edges`."""
    lags, products, means = _design(sfreq)
    size = background.shape[1]
    interference = interference_spectra(bands, background)
    padded = np.pad(interference, [(1, 1), (0, 0), (0, 0)])
    total = background + interference + c.SPILL * (padded[:-2] / 4 + padded[2:])
    normal = (
        np.tensordot(products, total, (0, 0)).transpose(0, 2, 1, 3).reshape(len(lags) * size, -1)
    )
    target = np.tensordot(means, background, (0, 0)).reshape(-1, size)
    weights = np.linalg.solve(normal, target) / np.repeat(lags, size)[:, None]
    # Each mean is the difference between the present running sum and an earlier one.
    weights = np.vstack([weights.reshape(-1, size, size).sum(0), -weights])
    usual, axes = principal(background.sum(0))
    limit = float(np.sqrt(usual.sum()) + c.SURPRISE * np.sqrt(usual[0])) ** 2
    quick = band_edges(sfreq)[:-1] >= 1
    bounds = c.BOUND**2 * np.diag((background + interference)[quick].sum(0))
    return Estimator((0, *lags.tolist()), weights.T.copy(), bounds, limit, axes * np.sqrt(usual))
