"""What a reader of the cleaned data should know, in plain words."""

from collections.abc import Sequence

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linalg import decibels
from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.background import Background
from rtmeg.methods.dssp.intersection import MOST_COMPONENTS
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.separation import Interference


def cautions(
    found: Interference, model: Background, priors: Priors, names: Sequence[str], seconds: float
) -> list[str]:
    """`names` are those of the good channels, and `seconds` the length of the data."""

    def strongest(fields: Array) -> str:
        order = np.argsort(-np.sum(fields**2, axis=1))[:3]
        return f"(strongest at {', '.join(names[channel] for channel in sorted(order))})"

    brain, unsure, texts = float(model.brain.sum()), found.spared[:, found.doubtful], []
    if seconds < c.JUDGED_S:
        return []
    if (level := decibels(float(np.sum(unsure**2)), brain)) > c.DOUBTFUL_DB:
        texts.append(
            f"Activity {level:.0f} dB above the ongoing brain signal {strongest(unsure)} could "
            "come from the brain or from metal close to it. It was left in. Look at those channels "
            "before you trust them."
        )
    if decibels(float(np.sum(found.gains**2)), brain + model.noise.sum()) > c.COSTLY_DB:
        texts.append(
            f"These sensors hardly tell this interference {strongest(found.gains)} from the brain, "
            "so cleaning also changes weak brain activity by half its size or more. Remove what "
            "metal you can."
        )
    if found.ratios.size and priors.mistakable > c.MISTAKABLE:
        texts.append(
            f"To these sensors, {priors.mistakable:.0%} of the brain, in its deep and low parts, "
            "looks like interference. Strong activity there may be removed with it."
        )
    if found.ratios.size == MOST_COMPONENTS:
        fields = found.patterns * np.sqrt(found.ratios)
        texts.append(
            f"There is more interference {strongest(fields)} than the {MOST_COMPONENTS} components "
            "that are removed, so some stays in. Check the shielding, and remove metal."
        )
    return texts
