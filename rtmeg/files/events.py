"""The events on a recording's trigger channels."""

import mne
import numpy as np

from rtmeg.core.annotations import Annotation, marker_text
from rtmeg.files.recording import Reader


def trigger_annotations(info: mne.Info, read: Reader, count: int) -> list[Annotation]:
    """One for each event, named `CHANNEL/CODE`."""
    sfreq, step = info["sfreq"], round(10 * info["sfreq"])
    if not len(columns := mne.pick_types(info, stim=True, exclude=[])):
        return []
    pieces = [read(s, min(s + step, count))[:, columns] for s in range(0, count, step)]
    codes = np.nan_to_num(np.vstack(pieces))
    return [
        Annotation(at / sfreq, 0, f"{info.ch_names[columns[n]]}/{marker_text([codes[at, n]])}")
        for at, n in np.argwhere((np.diff(codes, axis=0, prepend=0) != 0) & (codes != 0))
    ]
