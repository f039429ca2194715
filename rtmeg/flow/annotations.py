"""Annotations, and how the flags of successive blocks become them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import mne


class Annotation(NamedTuple):
    """An annotation, in seconds from the first sample."""

    onset_s: float
    duration_s: float
    text: str
    channels: tuple[str, ...] = ()
    """Those that it concerns; none stands for all."""
    extras: tuple[tuple[str, Any], ...] = ()


class FlagAnnotator:
    """One annotation for each stretch over which a flag was up."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._since: dict[str, int] = {}
        self._annotations: list[Annotation] = []

    def change(self, sample: int, flags: frozenset[str]) -> None:
        """From `sample` on, these are the flags."""
        if not (flags or self._since):
            return
        for flag in self._since.keys() - flags:
            start = self._since.pop(flag)
            self._annotations.append(
                Annotation(start / self._sfreq, (sample - start) / self._sfreq, flag)
            )
        for flag in flags:
            self._since.setdefault(flag, sample)

    def finish(self, n_samples: int) -> list[Annotation]:
        self.change(n_samples, frozenset())
        return sorted(self._annotations)


def annotated(raw: mne.io.BaseRaw, annotations: Iterable[Annotation]) -> mne.io.BaseRaw:
    if listed := list(annotations):
        onsets, durations, texts, channels, extras = zip(*listed, strict=True)
        known = [[name for name in each if name in raw.ch_names] for each in channels]
        made = mne.Annotations(
            onsets, durations, texts, ch_names=known, extras=list(map(dict, extras))
        )
        raw.set_annotations(made, emit_warning=False)
    return raw
