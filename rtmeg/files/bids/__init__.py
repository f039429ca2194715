"""A recording's place in a BIDS dataset."""

from rtmeg.files.bids.dataset import Dataset
from rtmeg.files.bids.naming import Entities

__all__ = ["Dataset", "Entities"]
