"""The priors of the learning DSSP, as the data at one place in the tree hold them."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.linear_map import Chain, through
from rtmeg.geometry.face import eye_fields, muscle_fields
from rtmeg.geometry.model import Extent, Geometry
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp.priors import Priors, make_priors


def priors_for(
    extent: Extent, whitener: Whitener, chain: Chain, eyes: bool = False, muscles: bool = False
) -> Priors:
    def seen(lead: Array) -> Array:
        return whitener.fields(through(chain, lead))

    around, lead = extent.surroundings, seen(extent.sources.lead)
    return make_priors(
        lead,
        [seen(shell) for shell in around.shells],
        seen(around.scalp),
        seen(eye_fields(extent.heads[0])) if eyes else None,
        seen(muscle_fields(extent.heads[0])) if muscles else None,
    )


def channel_kinds(geometry: Geometry, whitener: Whitener) -> Array | None:
    """Each good channel's type, or None where `head.noise_cov` gives their noise."""
    return np.array(geometry.sensors.types)[whitener.good] if whitener.mixing is None else None
