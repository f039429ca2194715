"""The figures and the warnings of a learning fit."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.upstream import Upstream
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.cautions import cautions
from rtmeg.methods.dssp.intersection import removed_db
from rtmeg.methods.dssp.keys import DsspReport
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference


def learnt_report(
    upstream: Upstream,
    found: Interference,
    model: Background,
    priors: Priors,
    size: int,
    active: Array,
    remembers: bool,
) -> DsspReport:
    removed, strong = found.ratios.size, np.sum(found.spared**2, axis=0) > model.brain.sum()
    report = DsspReport(
        dimension=size,
        rank_removed=removed,
        cosines=found.cosines.tolist(),
        power_removed_db=removed_db(upstream.cov, found.gains, found.filters),
        spared=int(strong.sum()),
        **({"remembered": removed - active.shape[1]} if remembers else {}),
    )
    names = [upstream.geometry.sensors.names[channel] for channel in upstream.whitener.good]
    seconds = upstream.window.history.end / upstream.window.sfreq
    return report.warning(*cautions(found, model, priors, names, seconds))
