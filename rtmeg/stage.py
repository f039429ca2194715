"""The contract for a stream method of your own. docs/stages.md has two worked examples.

A package offers a `Method` under the entry point `rtmeg.methods`. Of each class here, the members
that `MEMBERS` lists are public. The others may change.
"""

from rtmeg.config.base import Location
from rtmeg.config.stream import Stream
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.core.matrix import MatrixFitter, Observation, matrix_method
from rtmeg.core.stage import Context, Method, Report, Stage
from rtmeg.core.temporal import TemporalStage, feature_layout

__all__ = [
    "Context",
    "Layout",
    "Location",
    "MatrixFitter",
    "Method",
    "Observation",
    "Report",
    "SampleBlock",
    "Stage",
    "Stream",
    "TemporalStage",
    "feature_layout",
    "matrix_method",
]

MEMBERS = {
    "Method": ("settings", "build"),
    "Stream": ("method", "source", "code_keys", "joins", "region_keys"),
    "Context": ("source", "live"),
    "Layout": ("kind", "channels", "types", "units", "sfreq", "delay_s"),
    "SampleBlock": ("data", "timestamps", "flags", "lost", "carrying"),
    "Stage": ("layout", "process", "flush", "report", "close"),
    "TemporalStage": ("__init__", "transform", "restart"),
    "Report": ("warnings",),
    "MatrixFitter": ("adaptive", "__init__", "matrix"),
    "Observation": ("info", "rank", "count", "covariance", "lead_field"),
}
