"""Annotations, and how the flags of successive blocks become them."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import mne

from rtmeg.core.block import GAP, INVALID, ONSET, WARMING_UP

NOTE = "note/"
"""Before the text of an operator's note."""
BURST, TRANSIENT = "removed_burst", "removed_transient"
"""Where `clean` removed more than usual. The samples there are sound."""
REJECTED = frozenset({GAP, INVALID, ONSET, WARMING_UP})
"""Flags of samples that may hold artifact, which no epoch should include."""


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


def merged(flagged: list[Annotation]) -> list[Annotation]:
    """One for those of the same text that overlap or touch."""
    found: list[Annotation] = []
    for each in sorted(flagged, key=lambda each: (each.text, each.onset_s)):
        last = found[-1] if found and found[-1].text == each.text else None
        if last and each.onset_s <= last.onset_s + last.duration_s + 1e-9:
            reach = each.onset_s + each.duration_s - last.onset_s
            found[-1] = last._replace(duration_s=max(last.duration_s, reach))
        else:
            found.append(each)
    return found


def with_rejections(flagged: list[Annotation]) -> list[Annotation]:
    """These flags' annotations, and a `BAD_` twin of each by which MNE should reject epochs."""
    twins = [each._replace(text=f"BAD_{each.text}") for each in flagged if each.text in REJECTED]
    return sorted(flagged + twins)


def marker_text(values: Iterable[Any]) -> str:
    """One sample of a marker stream, whose channels hold texts or numbers."""
    texts = (each.decode(errors="replace") if isinstance(each, bytes) else each for each in values)
    return " ".join(str(t) if isinstance(t, str | Integral) else f"{t:.10g}" for t in texts)


def annotated(raw: mne.io.BaseRaw, annotations: Iterable[Annotation]) -> mne.io.BaseRaw:
    if listed := list(annotations):
        onsets, durations, texts, channels, extras = zip(*listed, strict=True)
        known = [[name for name in each if name in raw.ch_names] for each in channels]
        made = mne.Annotations(
            onsets, durations, texts, ch_names=known, extras=list(map(dict, extras))
        )
        raw.set_annotations(made, emit_warning=False)
    return raw
