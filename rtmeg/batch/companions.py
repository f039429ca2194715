"""The input's other channels, beside the MEG channels of a stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.reading import READ_S
from rtmeg.core.description import Description
from rtmeg.core.filters import Running
from rtmeg.core.stage import Stage
from rtmeg.core.temporal import LinearStage
from rtmeg.errors import listing
from rtmeg.files.fif import FifContent, stream_info
from rtmeg.files.recording import Recording
from rtmeg.files.spool import Spool

FILTERED = ("mag", "grad", "ref_meg", "eeg", "seeg", "ecog", "dbs")
"""The types of which a header's band speaks, and which MNE's `filter` filters."""


@dataclass(frozen=True, eq=False)
class Timing:
    """How a stream's samples follow from the input's."""

    rows: Array
    """For each of them, the input's sample of the same time."""
    stages: Sequence[Stage]
    """Those from the input down to the stream."""


class Companions:
    """Takes channels from the `whole` input, in SI units, and treats them as the stream was.

    They pass the stream's filters in time, or the header's band would be wrong for EEG, and CTF's
    compensation could not be changed. `spool` makes the temporary files for that.
    """

    def __init__(self, whole: Recording, spool: Callable[[int], Spool]) -> None:
        assert whole.description.info
        self.warnings: list[str] = []
        self._whole, self._info, self._spool = whole, whole.description.info, spool

    def joined(
        self, stream: Description, content: FifContent, timing: Timing, everything: bool
    ) -> FifContent:
        """With the references that compensation needs, or `everything` in the input's order."""
        header, known = stream.info, self._info.ch_names
        assert header
        references = [header.ch_names[i] for i in mne.pick_types(header, ref_meg=True, exclude=[])]
        own = [*stream.labels, *(references if header["comps"] else [])]
        labels = list(dict.fromkeys([*known, *own] if everything else own))
        if labels == list(stream.labels):
            return content
        taken = [name for name in labels if name not in stream.labels and name in known]
        if absent := [name for name in references if name in labels and name not in known]:
            self.warnings.append(
                f"The input lacks {listing(absent)}, so those references are zero and marked bad. "
                "Do not change the compensation grade."
            )
        others = self._spooled([known.index(name) for name in taken], timing, stream.sfreq)
        places = [[labels.index(name) for name in each] for each in (stream.labels, taken)]

        def read(start: int, stop: int) -> Array:
            samples = np.zeros((stop - start, len(labels)))
            samples[:, places[0]] = content.read(start, stop)
            if taken:
                samples[:, places[1]] = others.read(start, stop)
            return samples

        blank = ("",) * len(labels)
        described = replace(stream, labels=tuple(labels), types=blank, units=blank, info=header)
        kept = (name for name in self._info["bads"] if name in taken)
        uncleaned = (name for name in taken if self._type(name) in ("mag", "grad"))
        info = stream_info(
            described, [*content.info["bads"], *kept, *uncleaned, *absent], self._info
        )
        info["dev_head_t"] = content.info["dev_head_t"]
        return replace(content, info=info, read=read)

    def _type(self, name: str) -> str:
        return str(mne.channel_type(self._info, self._info.ch_names.index(name)))

    def _spooled(self, columns: list[int], timing: Timing, sfreq: float) -> Spool:
        spool, rate = self._spool(len(columns)), self._whole.description.sfreq
        types = np.array([mne.channel_type(self._info, column) for column in columns], str)
        steps: list[tuple[Array, Callable[[Array], Array]]] = []
        before = rate
        for stage in timing.stages:
            factor, before = round(before / stage.layout.sfreq), stage.layout.sfreq
            if isinstance(stage, LinearStage):
                chosen = types != "stim" if factor > 1 else np.isin(types, FILTERED)
                steps.append((chosen, _Filter(stage.sos, round(rate / before / factor))))
        if (factor := round(rate / sfreq)) > 1:
            steps.append((types == "stim", _Held(factor)))
        for start, samples, _ in self._whole.pieces(round(READ_S * rate)) if columns else ():
            samples = samples[:, columns].astype(float)
            for chosen, step in steps:
                if chosen.any():
                    samples[:, chosen] = step(samples[:, chosen])
            first, last = np.searchsorted(timing.rows, [start, start + len(samples)])
            spool.append(samples[timing.rows[first:last] - start])
        return spool


class _Filter:
    """A filter that was designed for every `step`-th sample, on all of them."""

    def __init__(self, sos: Array, step: int) -> None:
        self._phases, self._position = [Running(sos) for _ in range(step)], 0

    def __call__(self, samples: Array) -> Array:
        out, step = np.nan_to_num(samples, posinf=0, neginf=0), len(self._phases)
        for first in range(min(step, len(samples))):
            out[first::step] = self._phases[(self._position + first) % step](out[first::step])
        self._position += len(samples)
        return out


class _Held:
    """Each trigger's code lasts `length` samples at least, so that thinning misses none."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._past: Array | None = None

    def __call__(self, codes: Array) -> Array:
        past = np.zeros((self._length - 1, codes.shape[1])) if self._past is None else self._past
        series = np.vstack([past, codes])
        self._past, out = series[len(codes) :], codes.copy()
        for back in range(1, self._length):
            out = np.where(out != 0, out, series[len(past) - back :][: len(codes)])
        return out
