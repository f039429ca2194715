"""One object that answers every question about the geometry of a config."""

from collections.abc import Mapping
from functools import lru_cache

from rtmeg.geometry.head import Dipoles, HeadModel
from rtmeg.geometry.noise import Whitener, make_whitener, read_noise
from rtmeg.geometry.sensors import Sensors
from rtmeg.settings.sections import Head, Region


class Geometry:
    """Sensors, head and noise model. What it computes is kept, so asking again is cheap."""

    def __init__(self, sensors: Sensors, head: Head, regions: Mapping[str, Region]) -> None:
        self.sensors = sensors
        space = regions.get(head.source_region or "")
        self.head = HeadModel(sensors, head, space)
        path = head.noise_cov
        self._noise = read_noise(path, sensors) if path else None
        self.whitener = lru_cache(4)(self._whitener)
        self.region = lru_cache(128)(self._region)

    def suits(self, head: Head, regions: Mapping[str, Region]) -> bool:
        """Whether these settings describe this same head."""
        space = regions.get(head.source_region or "")
        return (head, space) == (self.head.settings, self.head.space_region)

    def _whitener(self, bads: frozenset[int]) -> Whitener:
        whitener = make_whitener(self.sensors, bads, self._noise)
        self.head.require_channels(whitener.good)
        return whitener

    def _region(self, name: str, region: Region) -> Dipoles:
        return self.head.region(region, f"regions.{name}")
