"""One object that answers every question about the geometry of a config."""

from functools import lru_cache

from rtmeg.config import Config
from rtmeg.config.sections import Region
from rtmeg.geometry.head import HeadModel, Sources
from rtmeg.geometry.noise import Whitener, make_whitener, read_noise
from rtmeg.geometry.sensors import Sensors


class Geometry:
    """Sensors, head and noise model. What it computes is kept, so asking again is cheap."""

    def __init__(self, sensors: Sensors, config: Config) -> None:
        self.sensors = sensors
        space = config.regions.get(config.head.source_region or "")
        self.head = HeadModel(sensors, config.head, space)
        path = config.head.noise_cov
        self._noise = read_noise(path, sensors) if path else None
        self.whitener = lru_cache(4)(self._whitener)
        self.region = lru_cache(128)(self._region)

    def suits(self, config: Config) -> bool:
        """Whether `config` describes this same head."""
        space = config.regions.get(config.head.source_region or "")
        return (config.head, space) == (self.head.settings, self.head.space_region)

    def _whitener(self, bads: frozenset[int]) -> Whitener:
        whitener = make_whitener(self.sensors, bads, self._noise)
        self.head.require_channels(whitener.good)
        return whitener

    def _region(self, name: str, region: Region) -> Sources:
        return self.head.region(region, f"regions.{name}")
