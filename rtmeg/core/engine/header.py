"""The measurement info of a stream of sensors, which follows the data down the tree."""

import mne

from rtmeg.core.abilities import Amending
from rtmeg.core.engine.tree import Tree
from rtmeg.core.processing_history import ProcessingHistory
from rtmeg.core.spatial import SpatialStage
from rtmeg.geometry.records import amended


def header(tree: Tree, stream: str, history: ProcessingHistory, sfreq: float) -> mne.Info:
    """For an input at the rate `sfreq`. It shares its parts with other infos."""
    sensors, info = history.sensors, history.sensors.header
    info = amended(info, history.changes(info))
    if sfreq != info["sfreq"]:
        info = amended(info, {"sfreq": sfreq, "lowpass": min(sensors.lowpass_hz, sfreq / 2)})
    for node in map(tree.nodes.__getitem__, reversed(tree.config.lineage(stream))):
        fit = node.stage.fit if isinstance(node.stage, SpatialStage) else None
        if fit and (destination := fit.operator.destination):
            info = amended(info, {"dev_head_t": destination.header["dev_head_t"]})
        if isinstance(node.stage, Amending):
            info = amended(info, node.stage.changes(info, node.settings.method))
    return info
