"""The tree of streams that a config describes."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.config.model import Config
from rtmeg.config.sections import Region
from rtmeg.config.stream import Stream
from rtmeg.core.block import Layout
from rtmeg.core.registry import build_stage, refuse_order
from rtmeg.core.spatial import SpatialStage
from rtmeg.core.stage import Context, Stage
from rtmeg.core.window import WindowQueue
from rtmeg.errors import RtmegError
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.model import Geometry, same_head
from rtmeg.geometry.pose import read_pose
from rtmeg.geometry.sensors import Sensors
from rtmeg.geometry.tracking.locator import Locator
from rtmeg.geometry.tracking.tracker import Tracker, make_locator

UNITS = {"mag": "T", "grad": "T/m"}


@dataclass(frozen=True, eq=False)
class Node:
    name: str
    settings: Stream
    stage: Stage


@dataclass(frozen=True, eq=False)
class Tree:
    config: Config
    geometry: Geometry
    """With the head at the sensors' own position."""
    tracker: Tracker
    reference: Array | None
    """The pose in `head.reference`."""
    raw: Layout
    marked: frozenset[int]
    """Channels that the user or the sensors file calls bad."""
    nodes: dict[str, Node]
    """Parents come before their children."""
    queues: dict[str, WindowQueue]
    """The windows: one on `raw`, and one on each temporal filter that spatial stages read."""


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Let errors that name a key of a stream, or no key, name the stream too."""
    try:
        yield
    except RtmegError as error:
        if error.field and "." in error.field:
            raise
        field = ".".join(filter(None, ["streams", name, error.field]))
        raise type(error)(error.message, field) from error


def _space(config: Config) -> Region | None:
    return config.regions.get(config.head.source_region or "")


def same_geometry(first: Config, second: Config) -> bool:
    return same_head(first.head, second.head) and _space(first) == _space(second)


def build_tree(
    config: Config,
    sensors: Sensors,
    sfreq: float,
    old: Tree | None = None,
    locate: Callable[[HeadModel, float], Locator | None] = make_locator,
) -> Tree:
    """Build the stages. Those of `old` carry on if neither they nor their ancestors changed."""
    if not 0 < sfreq <= limits.SFREQ_HZ:
        raise RtmegError(f"the input's rate is {sfreq:g} Hz; it must be up to {limits.SFREQ_HZ}.")
    if old and same_geometry(old.config, config):
        geometry, tracker = old.geometry, old.tracker
    else:
        geometry = Geometry(sensors, config.head, config.regions)
        tracker = Tracker(geometry.head, locate(geometry.head, sfreq))
    path = config.head.reference
    reference = read_pose(path, "head.reference") if path else None
    units = tuple(UNITS[kind] for kind in sensors.types)
    raw = Layout("sensor", tuple(sensors.names), tuple(sensors.types), units, sfreq)
    marked = sensors.bads | sensors.indices(config.input.bads, "input.bads")
    for name, region in config.regions.items():
        geometry.region(name, region)
    nodes: dict[str, Node] = {}
    queues: dict[str, WindowQueue] = {}

    def unchanged(name: str) -> bool:
        assert old
        settings = config.streams[name]
        regions = [region for names in settings.region_keys().values() for region in names]
        return (
            old.config.streams.get(name) == settings
            and all(old.config.regions.get(region) == config.regions[region] for region in regions)
            and (
                settings.source == "raw" or nodes[settings.source] is old.nodes.get(settings.source)
            )
        )

    def queue(name: str, rate: float) -> WindowQueue:
        length = max(100, round(config.refit.window_s * rate))
        kept = old.queues.get(name) if old and old.nodes.get(name) is nodes.get(name) else None
        if kept and kept.window.length == length:
            return kept
        return WindowQueue(length, rate)

    queues["raw"] = queue("raw", sfreq)
    for name in sorted(config.streams, key=lambda name: len(config.ancestry(name))):
        settings = config.streams[name]
        parent = nodes.get(settings.source)
        source = parent.stage.layout if parent else raw
        if old and geometry is old.geometry and unchanged(name):
            nodes[name] = old.nodes[name]
        else:
            with blaming(name):
                above = [nodes[each] for each in config.ancestry(settings.source)]
                context = Context(source, tracker, config.regions, tuple(n.stage for n in above))
                stage = build_stage(settings, context)
                refuse_order(settings.method, [node.settings.method for node in above], "from")
            nodes[name] = Node(name, settings, stage)
        spatial = isinstance(nodes[name].stage, SpatialStage)
        if spatial and parent and not isinstance(parent.stage, SpatialStage):
            queues[parent.name] = queue(parent.name, source.sfreq)
    return Tree(config, geometry, tracker, reference, raw, marked, nodes, queues)
