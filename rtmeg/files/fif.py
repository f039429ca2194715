"""Measurement infos for streams that go into FIF files or MNE's objects."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.files.names import refuse_device
from rtmeg.flow.annotations import Annotation, annotated
from rtmeg.flow.description import Description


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


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    if not overwrite and (taken := [path for path in paths if path.exists()]):
        raise RtmegError(f"{taken[0]} exists. Choose another --out, or add --overwrite.")


def targets(folder: Path, names: Collection[str], overwrite: bool) -> dict[str, Path]:
    """Where each stream's file goes, checked before any work is done."""
    paths = {name: folder / f"{name}_raw.fif" for name in names}
    for path in paths.values():
        refuse_device(path.name)
    refuse_existing(paths.values(), overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RtmegError(
            f"cannot create {folder}: {error.strerror}. Choose another --out."
        ) from error
    return paths


class _Lazy(mne.io.BaseRaw):  # type: ignore[misc]
    """MNE saves a recording that is not loaded piece by piece, through this reader."""

    def __init__(self, info: mne.Info, read: Any, first: int, count: int) -> None:
        extras = [{"read": read, "first": first}]
        super().__init__(
            info,
            first_samps=[first],
            last_samps=[first + count - 1],
            raw_extras=extras,
            verbose="error",
        )

    def _read_segment_file(
        self, data: Array, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        extra = self._raw_extras[fi]
        data[:] = extra["read"](start - extra["first"], stop - extra["first"]).T[idx]


def save_fif(
    path: Path,
    info: mne.Info,
    read: Any,
    count: int,
    annotations: Iterable[Annotation],
    first: int = 0,
) -> None:
    """Write the `count` samples that `read(start, stop)` gives in SI units."""
    with mne.use_log_level("error"):
        try:
            annotated(_Lazy(info, read, first, count), annotations).save(path, overwrite=True)
        except BaseException:
            path.unlink(missing_ok=True)  # half a file would pass for a short recording
            raise
