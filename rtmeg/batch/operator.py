"""A fitted matrix that applies itself to MNE's objects. `rtmeg.offline` makes and offers it."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.projectors import not_finite
from rtmeg.core.annotations import annotated
from rtmeg.core.block import Layout
from rtmeg.core.description import Description
from rtmeg.core.linear_map import Chain, through
from rtmeg.core.processing_history import ProcessingHistory
from rtmeg.core.registry import refuse_history
from rtmeg.errors import RtmegError, listing
from rtmeg.files import fif
from rtmeg.files.recording import of_raw
from rtmeg.geometry.records import Amendment
from rtmeg.geometry.sensors import Sensors

log = logging.getLogger("rtmeg.offline")
Data: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked


@dataclass(frozen=True, eq=False)
class Operator:
    """A fitted spatial method: `output = matrix @ meg_channels`, in SI units. `fit` makes one."""

    matrix: Array
    """(outputs, inputs), in SI units."""
    ch_names: list[str]
    """The names of the input channels."""
    out_names: list[str]
    """The outputs: the same channels, or regions."""
    rank: int
    """The rank of the output."""
    report: dict[str, Any]
    """The figures that the service's status gives for this method."""
    _layout: Layout = field(repr=False)
    _chain: Chain = field(repr=False)
    _methods: tuple[str, ...] = field(repr=False)
    _rebuilds: bool = field(repr=False)
    _amendment: Amendment = field(repr=False)
    _fitted_on: ProcessingHistory = field(repr=False)
    _projectors: Sequence[mne.Projection] = field(default=(), repr=False)

    def apply(self, inst: Data) -> Data:
        """A new `Raw`, `Epochs` or `Evoked`, with cleaned channels or with one for each region.

        Args:
            inst: Data with all of `ch_names`, in any order and in SI units.

        Returns:
            A loaded copy of the same kind and times. Regions are `misc` channels, in A·m unless
            the method normalises them. After DSSP, it has inactive projectors for source analysis.
        """
        out = _loaded(inst)
        picks = self._picks(out.ch_names)
        self._compare(out.info)
        if self._layout.kind == "sensor":
            out.apply_function(self._product, picks, channel_wise=False, verbose="error")
            if self._rebuilds:
                out.info["bads"] = [name for name in out.info["bads"] if name not in self.ch_names]
            if destination := self._chain[-1].destination:
                out.info["dev_head_t"] = deepcopy(destination.header["dev_head_t"])
            with out.info._unlock():  # as MNE's own functions do
                out.info.update(deepcopy(self._amendment(out.info)))
                out.info["projs"] = [*out.info["projs"], *self._storable(out)]
            uncleaned = set(self._fitted_on.sensors.unplaced) - set(out.info["bads"])
            out.info["bads"] += [name for name in out.ch_names if name in uncleaned]
            return out
        data = self._product(out.get_data(picks))
        layout = replace(self._layout, sfreq=out.info["sfreq"])
        info = fif.stream_info(Description.of_layout("", layout))
        shared = ("meas_date", "subject_info", "highpass", "lowpass")
        info = mne.Info(info, **{key: deepcopy(out.info[key]) for key in shared})
        with mne.use_log_level("error"):
            if isinstance(out, mne.Evoked):
                return mne.EvokedArray(data, info, out.tmin, out.comment, out.nave)
            if isinstance(out, mne.BaseEpochs):
                made = mne.EpochsArray(
                    data, info, out.events, out.tmin, out.event_id, on_missing="ignore"
                )
                made.metadata = out.metadata
                return made
            return annotated(mne.io.RawArray(data, info, out.first_samp), of_raw(out).annotations)

    def apply_forward(self, forward: mne.Forward) -> mne.Forward:
        """The lead field as the output sees it, through this operator and all before it.

        A source analysis of filtered data is biased unless it uses this lead field.

        Args:
            forward: A forward solution with a row for each of `ch_names`.

        Returns:
            A copy in which those rows are filtered, in the same units.
        """
        if self._layout.kind != "sensor":
            raise RtmegError("this operator gives regions. Use the one that gives channels.")
        rows, filtered = self._picks(forward["sol"]["row_names"]), forward.copy()
        # MNE recomputes the solution from its original whenever orientations are converted.
        for lead in (filtered["sol"]["data"], filtered["_orig_sol"]):
            lead[rows] = through(self._chain, lead[rows].astype(float))
        return filtered

    def _storable(self, out: Data) -> list[mne.Projection]:
        finite = np.isfinite(out._data).all(-1).reshape(-1, len(out.ch_names)).all(0)
        if self._projectors and (cause := not_finite(np.array(out.ch_names)[~finite].tolist())):
            log.warning("%s", cause)
            return []
        return deepcopy(list(self._projectors))

    def _compare(self, info: mne.Info) -> None:
        """Other data must have been through the same as those of the fit."""
        then = self._fitted_on
        now = ProcessingHistory.of(Sensors(then.sensors.given, own=info))
        refuse_history({"": self._methods[-1]}, now)
        grades = [each.compensation_grade or 0 for each in (then.sensors.given, info)]
        if grades[0] != grades[1]:
            message = f"it was fitted at the compensation grade {grades[0]}, and these data have"
            raise RtmegError(f"{message} {grades[1]}. Fit it on data of the same grade.")
        if now.removed.shape[1] != then.removed.shape[1] and not then.found:
            log.warning(
                "These data have had %d projectors applied, and those of the fit %d, so sources "
                "come out wrong. Fit and apply on the same, as with Epochs(proj=False).",
                now.removed.shape[1],
                then.removed.shape[1],
            )

    def _product(self, data: Array) -> Array:
        """`matrix @ data`, in which NaN reaches only the outputs that depend on its channel."""
        broken = ~np.isfinite(data)
        out: Array = self.matrix @ np.where(broken, 0, data)
        if broken.any():
            out[(self.matrix != 0).astype(np.float32) @ broken > 0] = np.nan
        return out

    def _picks(self, names: list[str]) -> list[int]:
        if missing := [name for name in self.ch_names if name not in names]:
            raise RtmegError(f"{listing(missing)} are missing. Fit on the same MEG channels.")
        return [names.index(name) for name in self.ch_names]


def checked(inst: Any) -> Any:
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise RtmegError(f"expected MNE's Raw, Epochs or Evoked, not {type(inst).__name__}.")
    return inst


def _loaded(inst: Any) -> Any:
    copy = checked(inst).copy()
    with mne.use_log_level("error"):
        return copy if isinstance(copy, mne.Evoked) else copy.load_data()
