"""The priors of the learning DSSP, as the data at one place in the tree hold them."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.flow.carried import change
from rtmeg.flow.linear_map import Chain, through
from rtmeg.geometry.model import Extent, Geometry
from rtmeg.geometry.noise import Whitener
from rtmeg.methods.dssp.priors import UNEXPLAINED, Priors, make_priors


def priors_for(extent: Extent, whitener: Whitener, chain: Chain) -> Priors:
    def seen(lead: Array) -> Array:
        return whitener.fields(through(chain, lead))

    around, lead = extent.surroundings, seen(extent.sources.lead)
    return make_priors(lead, [seen(shell) for shell in around.shells], seen(around.scalp))


def smear(geometry: Geometry, whitener: Whitener, chain: Chain, fields: Array) -> Array:
    """By how much the brain's `fields` (channels, k) differed at the head's earlier places."""
    now, *earlier = geometry.places()
    if not earlier or not fields.size:
        return fields[:, :0]
    here, *there = (whitener.fields(through(chain, head.sparse_lead)) for head in (now, *earlier))
    return np.hstack([change(here, lead, UNEXPLAINED) @ fields for lead in there])


def channel_kinds(geometry: Geometry, whitener: Whitener) -> Array | None:
    """Each good channel's type, or None where `head.noise_cov` gives their noise."""
    return np.array(geometry.sensors.types)[whitener.good] if whitener.mixing is None else None
