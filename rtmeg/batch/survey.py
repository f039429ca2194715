"""Which kind of head tracking a recording allows."""

import contextlib

import numpy as np

from rtmeg.batch.reading import AlignedRecording
from rtmeg.config.model import Config
from rtmeg.config.sections import Head, Input
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.errors import RtmegError
from rtmeg.files.recording import Recording
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.tracking.hpi import LONGEST_S
from rtmeg.geometry.tracking.locator import UnusableError
from rtmeg.geometry.tracking.tracker import make_locator

TRIES = 5
"""Coils are often switched on some seconds into a recording, so it is tried in several places."""


def tracking_for(recording: Recording, settings: Input | None = None) -> str | None:
    """The value of `head.tracking` that gives a position somewhere in the recording."""
    sfreq = recording.description.sfreq
    size = min(recording.n_samples, round(LONGEST_S * sfreq) + 1)
    for kind in ("hlc", "chpi"):
        with contextlib.suppress(RtmegError):
            source = AlignedRecording(recording, settings or Input())
            if source.history.filtered_rank:  # SSS may have compensated the movement
                return None
            locator = make_locator(HeadModel(source.sensors, Head(tracking=kind)), sfreq)
            assert locator
            locator.attach(source.aligner.layouts["auxiliary"])
            for start in np.linspace(0, recording.n_samples - size, TRIES).astype(int):
                parts = source.aligner.split(recording.read(start, start + size))
                blocks = {
                    n: SampleBlock(x, np.zeros(size), frozenset({GAP})) for n, x in parts.items()
                }
                locator.take(blocks["raw"], blocks.get("auxiliary"))
                with contextlib.suppress(UnusableError):
                    if measure := locator.measurement(0, source.sensors.bads):
                        measure()
                        return kind
    return None


def tracked(config: Config, recording: Recording) -> Config:
    """With the tracking that the recording allows, unless the config has chosen one."""
    if "tracking" in config.head.model_fields_set:
        return config
    head = config.head.model_copy(
        update={"tracking": tracking_for(recording, config.input) or "off"}
    )
    return config.model_copy(update={"head": head})
