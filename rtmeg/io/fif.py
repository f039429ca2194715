"""Measurement infos for streams that go into FIF files or MNE's objects."""

from collections.abc import Collection
from pathlib import Path

import mne
from mne.io.constants import FIFF

from rtmeg.errors import RtmegError
from rtmeg.io.description import Description


def stream_info(description: Description, bads: Collection[str] = ()) -> mne.Info:
    """The description's channels, with the geometry of those that its info knows."""
    known = mne.io.get_channel_type_constants()
    types = [kind if kind in known else "misc" for kind in description.types]
    with mne.use_log_level("error"):
        plain = mne.create_info(list(description.labels), description.sfreq, types)
        for channel, unit in zip(plain["chs"], description.units, strict=True):
            if unit == "A*m":
                channel["unit"] = FIFF.FIFF_UNIT_AM
        source = description.info
        shared = [name for name in plain.ch_names if source and name in source.ch_names]
        if source is None or not shared:
            return plain
        picked = mne.pick_info(source, [source.ch_names.index(name) for name in shared])
        if picked["sfreq"] != description.sfreq:
            with picked._unlock():  # MNE has no public way to state another rate
                picked["sfreq"] = description.sfreq
                picked["lowpass"] = min(picked["lowpass"], description.sfreq / 2)
        raw = mne.io.RawArray([[0.0]] * len(shared), picked)
        if rest := [i for i, name in enumerate(plain.ch_names) if name not in shared]:
            others = mne.io.RawArray([[0.0]] * len(rest), mne.pick_info(plain, rest))
            raw.add_channels([others], force_update_info=True)
        info = raw.reorder_channels(plain.ch_names).info
    info["bads"] = [name for name in bads if name in plain.ch_names]
    return info


def targets(folder: Path, names: Collection[str], overwrite: bool) -> dict[str, Path]:
    """Where each stream's file goes, checked before any work is done."""
    paths = {name: folder / f"{name}_raw.fif" for name in names}
    if not overwrite and (taken := [path for path in paths.values() if path.exists()]):
        raise RtmegError(f"{taken[0]} exists. Choose another --out, or add --overwrite.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RtmegError(
            f"cannot create {folder}: {error.strerror}. Choose another --out."
        ) from error
    return paths
