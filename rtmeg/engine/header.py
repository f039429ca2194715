"""The measurement info of a stream of sensors, which follows the data down the tree."""

import mne

from rtmeg.engine.tree import Tree
from rtmeg.flow.past import Past
from rtmeg.geometry.records import amended
from rtmeg.stages.common.spatial import SpatialStage


def header(tree: Tree, stream: str, past: Past, sfreq: float) -> mne.Info:
    """For an input at the rate `sfreq`. It shares its parts with other infos."""
    sensors, info = past.sensors, past.sensors.header
    info = amended(info, past.changes(info))
    if sfreq != info["sfreq"]:
        info = amended(info, {"sfreq": sfreq, "lowpass": min(sensors.lowpass_hz, sfreq / 2)})
    for node in map(tree.nodes.__getitem__, reversed(tree.config.ancestry(stream))):
        fit = node.stage.fit if isinstance(node.stage, SpatialStage) else None
        if fit and (destination := fit.operator.destination):
            info = amended(info, {"dev_head_t": destination.header["dev_head_t"]})
        info = amended(info, node.stage.changes(info, node.settings.method))
    return info
