"""Annotations, and how the flags of successive blocks become them."""

from collections.abc import Iterable
from typing import NamedTuple

import mne


class Annotation(NamedTuple):
    """An annotation, in seconds from the first sample."""

    onset_s: float
    duration_s: float
    text: str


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
        raw.set_annotations(mne.Annotations(*zip(*listed, strict=True)), emit_warning=False)
    return raw
