"""What a learning fit hands to the block path, to notice and remove new interference."""

from dataclasses import replace

import numpy as np

from rtmeg.core.upstream import Upstream
from rtmeg.methods.beamspace import gram
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.alarms import LeverageTest
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.cancelling import CancellingFit
from rtmeg.methods.dssp.onset_fit import onset_test
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference
from rtmeg.methods.dssp.tracking import tracking_basis


def inside_size(model: Background, found: Interference) -> int:
    """How many of the lead field's directions hold brain. Some must be left outside."""
    free = len(model.noise) - found.ratios.size - found.spared.shape[1]
    wanted = int(np.sum(model.brain > c.INSIDE_OVER_NOISE * np.median(model.noise)))
    return max(1, min(wanted, int(0.6 * free)))


def watched(
    fit: CancellingFit,
    upstream: Upstream,
    found: Interference,
    model: Background,
    priors: Priors,
    count: int,
    independent: float,
) -> CancellingFit:
    """`fit`, which rests on `count` samples of which a share is `independent`, with its tests."""
    operator, least = fit.operator, min(gram.dimension(priors.values), len(priors.values) // 3)
    size = max(inside_size(model, found), least)
    levels = np.sqrt(model.noise / np.median(model.noise))
    fields = np.hstack([priors.vectors[:, :size], found.spared, found.patterns])
    known = np.linalg.qr(fields / levels[:, None])[0]
    test = onset_test(upstream, operator, known, size, priors.leak[size], levels)
    basis = tracking_basis(found, model, priors, upstream.whitener, independent)
    if not found.ratios.size:
        return replace(fit, onset_test=test, tracking=basis)
    usual = float(np.mean(test.powers(operator(upstream.spread(c.SPREAD_SAMPLES)))[1], dtype=float))
    limit = max(c.LEAST_LEVERAGE, count / upstream.window.sfreq / c.LEVERAGE_S)
    return replace(
        fit,
        onset_test=replace(test, surge=c.SURGE * usual),
        leverage_test=LeverageTest(operator.reads, found.ratios, limit, usual),
        tracking=basis,
    )
