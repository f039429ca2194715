"""The test for new interference that belongs to a fit."""

from dataclasses import replace

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linear_map import LinearMap
from rtmeg.core.upstream import Upstream
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.onset import OnsetTest, limit_for


def onset_test(
    upstream: Upstream,
    operator: LinearMap,
    known: Array,
    size: int,
    leak: float,
    levels: Array | None = None,
) -> OnsetTest:
    """Watches what `operator` leaves outside the orthonormal fields `known` (good, k).

    They are whitened, and divided by the channels' noise `levels` if those were learnt. The first
    `size` of them are the signal subspace, outside which a source may have the share `leak`.
    """
    whitener = upstream.whitener
    scale = np.ones(len(whitener)) if levels is None else 1 / levels
    if whitener.mixing is None:
        whiten = whitener.filters(scale[:, None])[:, 0]
        basis = np.zeros((len(whitener.noise), known.shape[1]))
        basis[whitener.good] = known
    else:
        whiten, basis = whitener.filters(np.diag(scale)), known
    test = OnsetTest(whiten, basis.astype(np.float32, "C"), np.inf, leak)
    power = test.powers(operator(upstream.samples(c.ONSET_SAMPLES)))[0].astype(float)
    limit = limit_for(power, upstream.window.sfreq, len(known) - known.shape[1])
    # Samples to come fit the operator less well than those that it was fitted on, by about
    # one part in the window's count for each fitted direction; four times that is allowed.
    return replace(test, limit=limit * (1 + 4 * (1 + known.shape[1] - size) / upstream.count))
