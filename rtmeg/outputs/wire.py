"""The four frames of a ZeroMQ message, version 1. See docs/wire-format.md."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rtmeg.core.block import Layout, SampleBlock

VERSION = 1
STAMP, SAMPLE = np.dtype("<f8"), np.dtype("<f4")
Frames = tuple[bytes, bytes, bytes, bytes]


@lru_cache(256)
def _listed(flags: frozenset[str]) -> bytes:
    return json.dumps(sorted(flags)).encode()


class Encoder:
    """Numbers and encodes the blocks of one stream."""

    def __init__(self, name: str, run: str) -> None:
        self.topic = f"{name}/".encode()
        self.seq = 0
        self.samples = 0
        self.layout_number = 0
        self._run = run
        self._layout: Layout | None = None
        self._fixed = b""

    def describe(self, layout: Layout) -> None:
        if layout != self._layout:
            self._layout = layout
            self.layout_number += 1
            fixed = {"v": VERSION, "run": self._run, "layout": self.layout_number}
            sizes = {"n_channels": len(layout.channels), "sfreq": layout.sfreq}
            self._fixed = json.dumps(fixed | sizes)[:-1].encode()

    def frames(self, block: SampleBlock, labels: Sequence[str] = ()) -> Frames:
        """The next message. `count` must follow."""
        extra = b', "labels": ' + json.dumps(labels).encode() if labels else b""
        header = (
            b'%b, "seq": %d, "first_sample": %d, "revision": %d, "lost": %d, "flags": %b%b}'
        ) % (
            self._fixed,
            self.seq,
            self.samples,
            block.revision,
            block.lost,
            _listed(block.flags),
            extra,
        )
        stamps = np.asarray(block.timestamps, STAMP).tobytes()
        return self.topic, header, stamps, np.asarray(block.data, SAMPLE).tobytes()

    def count(self, block: SampleBlock) -> None:
        self.seq += 1
        self.samples += len(block.timestamps)


def meta_frames(run: str, seq: int, streams: dict[str, Any]) -> Frames:
    """A message without samples, whose header describes all streams."""
    usual = {"first_sample": 0, "n_channels": 0, "sfreq": 0, "revision": seq, "flags": []}
    header = {"v": VERSION, "run": run, "seq": seq, **usual, "streams": streams}
    return b"meta/", json.dumps(header).encode(), b"", b""
