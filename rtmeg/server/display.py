"""The last seconds of every stream, thinned out for the dashboard."""

import time
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import BaseModel

from rtmeg.arrays import Array
from rtmeg.engine.block import Block, Layout
from rtmeg.io.flags import FlagNotes

SPAN_S = 6.0
COLUMNS = 400
SPECTRUM_HZ = 100.0
IDLE_S = 3.0
"""Nothing is kept once no page has asked for this long."""


class Trace(BaseModel):
    """Some channels of one stream. Values are in `units`, relative to `level`."""

    channels: list[str]
    units: list[str]
    duration_s: float
    level: list[float]
    scale: list[float]
    low: list[list[int]]
    """For each channel and column the least value, in thousandths of `scale`."""
    high: list[list[int]]
    flagged: list[tuple[float, float, str]]
    """Start and end in seconds before the last sample, and the flag."""
    step_hz: float
    spectrum_db: list[float]
    """Mean power density of these channels, from 0 Hz upwards."""


class Display:
    """The block path only leaves references here; the work is done when a page asks."""

    def __init__(self) -> None:
        self._blocks: deque[Mapping[str, Block]] = deque()
        self._count = 0
        self._most = 0.0
        self._asked = -IDLE_S

    def add(self, blocks: Mapping[str, Block]) -> None:
        if time.monotonic() - self._asked < IDLE_S:
            self._blocks.append(blocks)
            self._count += len(blocks["raw"].timestamps)
            while self._count > self._most and self._blocks:
                self._count -= len(self._blocks.popleft()["raw"].timestamps)
        elif self._blocks:
            self._blocks.clear()
            self._count = 0

    def snapshot(self, sfreq: float) -> list[Mapping[str, Block]]:
        self._asked, self._most = time.monotonic(), SPAN_S * sfreq
        return list(self._blocks)


def trace(
    snapshot: Sequence[Mapping[str, Block]], name: str, layout: Layout, picks: Sequence[int]
) -> Trace | None:
    """Minima and maxima of each column, so that no pulse falls between two points."""
    width = len(layout.channels)
    blocks = [b for each in snapshot if (b := each.get(name)) and b.data.shape[1] == width]
    if not blocks or not picks:
        return None
    columns = np.array(picks)
    data = np.nan_to_num(np.concatenate([block.data.take(columns, 1) for block in blocks]).T)
    step = max(1, round(SPAN_S * layout.sfreq / COLUMNS))
    if data.shape[1] < 2 * step:
        return None
    # Columns are fixed to the timestamps, so that the picture scrolls without shimmering.
    spare = round(blocks[-1].timestamps[-1] * layout.sfreq) % step
    shown = data[:, : data.shape[1] - spare]
    level = shown.mean(1, keepdims=True) * (layout.kind != "feature")
    binned = (shown - level)[:, shown.shape[1] % step :].reshape(len(data), -1, step)
    low, high = binned.min(2), binned.max(2)
    scale = np.maximum(np.maximum(-low, high).max(1, keepdims=True), 1e-60)
    size = min(data.shape[1], max(4, round(layout.sfreq)))
    return Trace.model_construct(
        channels=[layout.channels[pick] for pick in picks],
        units=[layout.units[pick] for pick in picks],
        duration_s=low.shape[1] * step / layout.sfreq,
        level=level[:, 0].tolist(),
        scale=scale[:, 0].tolist(),
        low=np.rint(1000 * low / scale).astype(int).tolist(),
        high=np.rint(1000 * high / scale).astype(int).tolist(),
        flagged=_flagged(blocks, layout.sfreq),
        step_hz=layout.sfreq / size,
        spectrum_db=_spectrum(data, size, layout.sfreq).round(1).tolist(),
    )


def _spectrum(data: Array, size: int, sfreq: float) -> Array:
    segments = data[:, data.shape[1] % size :].reshape(-1, size)
    taper = np.hanning(size + 2)[1:-1]
    spectra = np.fft.rfft((segments - segments.mean(1, keepdims=True)) * taper)
    power = np.mean(abs(spectra[:, : int(SPECTRUM_HZ * size / sfreq) + 1]) ** 2, axis=0)
    return np.asarray(10 * np.log10(2 * power / (sfreq * taper @ taper) + 1e-90))


def _flagged(blocks: list[Block], sfreq: float) -> list[tuple[float, float, str]]:
    notes, position = FlagNotes(sfreq), 0
    flags: frozenset[str] = frozenset()
    for block in blocks:
        if block.flags != flags:
            notes.change(position, flags := block.flags)
        position += len(block.timestamps)
    end = position / sfreq
    return [(end - at, end - at - lasts, flag) for at, lasts, flag in notes.finish(position)]
