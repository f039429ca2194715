"""From a source's channels, in any order and unit, to the sensors' channels in SI units."""

import numpy as np
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.config.sections import Head, Input
from rtmeg.core import units
from rtmeg.core.block import Kind, Layout
from rtmeg.core.description import Description
from rtmeg.errors import RtmegError, listing, refuse_excess
from rtmeg.geometry.pose import MOVED_M, applied, stated_pose
from rtmeg.geometry.sensors import Sensors, normalise, stated_grade

TRIGGER_TYPES = ("stim", "trigger", "triggers", "trig", "marker", "markers", "event")
PLAUSIBLE = (1e-4, 1e7)
"""Typical size of a sample in noise units, from a filtered average to an OPM's offset."""
LIKELY = {"mag": ("T", "nT", "pT", "fT"), "grad": ("T/m", "pT/cm", "fT/cm", "fT/m")}
KEYS = {"mag": "unit", "grad": "grad_unit"}


def refuse_irregular(source: Description) -> None:
    if source.format == "string" or source.sfreq <= 0:
        message = f"'{source.name}' has no regular numeric samples. Name the MEG stream."
        raise RtmegError(message, source.key)
    refuse_excess(source.name, len(source.labels), source.sfreq, source.key, live=False)


class Aligner:
    """Splits a source's samples into MEG channels, triggers and all the rest."""

    def __init__(self, source: Description, sensors: Sensors, settings: Input) -> None:
        refuse_irregular(source)
        self._warnings = list(source.cautions)
        own, used = stated_grade(source.info), settings.compensation_grade
        if None not in (own, used) and own != used:
            self._warnings.append(
                f"The input states the compensation grade {own}, but input.compensation_grade = "
                f"{used} is used. Remove that key, unless the input is wrong."
            )
        if source.exact:
            if settings.unit or settings.grad_unit:
                self._warnings.append("input.unit is not applied: this input states its own units.")
            named = (sensors.rows_in(source.labels) >= 0).any()
            match = "name" if named else settings.match
            settings = settings.model_copy(update={"unit": None, "grad_unit": None, "match": match})
        self.last: Array | None = None
        """The latest chunk, on which other settings can be tried."""
        self._source, self._sensors, self._settings = source, sensors, settings
        self.labels = labels = self._labels()
        self.columns = self._match(labels)
        """For each MEG channel its place in the source, or -1."""
        pairs = zip(self.columns, sensors.channels, sensors.types, strict=True)
        self._scale = np.array([self._factor(*pair) if pair[0] >= 0 else 0.0 for pair in pairs])
        self._in_order = np.array_equal(self.columns, np.arange(len(labels)))
        self._scaled = bool((self._scale != 1).any())
        self._unchecked = set(sensors.types)
        triggers = {normalise(name) for name in sensors.trigger_names}
        rest = sorted(set(range(len(labels))) - set(self.columns.tolist()))
        fired = [
            c for c in rest if source.types[c] in TRIGGER_TYPES or normalise(labels[c]) in triggers
        ]
        self.extras = {"triggers": fired, "auxiliary": [c for c in rest if c not in fired]}
        placed = {normalise(name) for name in (*sensors.unplaced, *sensors.info.ch_names)}
        meg = (labels[c] for c in rest if source.exact and source.types[c] in ("mag", "grad"))
        if unknown := [name for name in meg if normalise(name) not in placed]:
            self._warnings.append(
                f"input.sensors lacks {listing(unknown)}, so no stream uses them."
            )
        self.layouts = {
            "triggers": self._layout("trigger", labels, fired),
            "auxiliary": self._layout("auxiliary", labels, self.extras["auxiliary"]),
        }

    def warnings(self, head: Head) -> list[str]:
        own = stated_pose(self._source.info)
        if own is None or head.tracking != "off" or not self._sensors.placed:
            return self._warnings
        positions = self._sensors.positions
        theirs = applied(own @ np.linalg.inv(self._sensors.pose), positions)
        if (distance := np.linalg.norm(theirs - positions, axis=1).mean()) < MOVED_M:
            return self._warnings
        return [
            f"The input's head position is {distance * 1e3:.0f} mm from that of input.sensors, "
            "which is used. Remove input.sensors to use the input's own.",
            *self._warnings,
        ]

    def split(self, samples: Array) -> dict[str, Array]:
        """`raw` in SI units; `triggers` and `auxiliary`, if there are any, unchanged."""
        self.last = samples
        meg = (samples if self._in_order else samples.take(self.columns, 1)).astype(float)
        if self._scaled:
            meg *= self._scale
        if self._unchecked:
            self._check_amplitude(meg)
        extras = {name: samples[:, columns] for name, columns in self.extras.items() if columns}
        return {"raw": meg, **extras}

    def _labels(self) -> list[str]:
        source, sensors = self._source, self._sensors
        if self._settings.match == "name":
            if not any(source.labels):
                message = f"'{source.name}' does not name its channels. If they are in the order"
                raise RtmegError(f'{message} of the sensors file, set "order".', "input.match")
            return [label or f"channel {number}" for number, label in enumerate(source.labels, 1)]
        meg = {*sensors.names, *sensors.unplaced}
        for names in (sensors.all_names, [name for name in sensors.all_names if name in meg]):
            if len(names) == len(source.labels):
                return names
        raise RtmegError(
            f"'{source.name}' has {len(source.labels)} channels, but the sensors file has "
            f"{len(sensors.all_names)}, {len(sensors)} of them MEG. Use a file that matches.",
            "input.match",
        )

    def _match(self, labels: list[str]) -> Array:
        sensors, name = self._sensors, self._source.name
        keys = [normalise(label) for label in labels]
        columns = sensors.rows_in(labels)
        wanted = {keys[column] for column in columns if column >= 0}
        pairs = zip(labels, keys, strict=True)
        if twins := [label for label, key in pairs if key in wanted and keys.count(key) > 1]:
            message = f"in '{name}', {listing(twins)} name the same sensor. Rename all but one."
            raise RtmegError(message, self._source.key)
        bads = sensors.bads | sensors.indices(self._settings.bads, "input.bads")
        if missing := [n for i, n in enumerate(sensors.names) if columns[i] < 0 and i not in bads]:
            fix = "list the missing channels in input.bads."
            if not wanted:
                fix = (
                    "give that file the input's names. If both list the same channels in the same "
                    'order, you can set input.match = "order" instead.'
                )
            raise RtmegError(
                f"'{name}' lacks {len(missing)} of the {len(sensors)} MEG channels "
                f"({listing(missing, 4)}); it has {listing(labels, 4)}. Use this system's sensors "
                f"file, or {fix}",
                "input.sensors",
            )
        return columns

    def _unit(self, column: int, kind: str) -> str:
        stated: str | None = getattr(self._settings, KEYS[kind])
        if kind == "grad" and not stated and (self._settings.unit or "").lower() in units.COUNTS:
            return "counts"
        unit = stated or self._source.units[column]
        if unit.lower() in units.UNSTATED and self._source.format.startswith("int"):
            return "counts"  # whole numbers of tesla make no sense
        return unit

    def _factor(self, column: int, channel: dict[str, float], kind: str) -> float:
        unit, key = self._unit(column, kind), f"input.{KEYS[kind]}"
        if unit.lower() in units.COUNTS:
            if channel["cal"] * channel["range"] == 1:
                message = "the stream holds raw counts, but the sensors file has no calibration."
                raise RtmegError(f"{message} Set the unit, such as fT or -15.", key)
            return channel["cal"] * channel["range"]
        factor = units.to_si(unit, channel["unit"] == FIFF.FIFF_UNIT_T_M)
        if factor is None:
            message = f"'{unit}' is no unit for {channel['ch_name']}. Set one of"
            raise RtmegError(f"{message} {', '.join(LIKELY[kind])}, counts or a power of ten.", key)
        if kind == "grad" and units.lacks_length(unit):
            text = f"The gradiometers' '{unit}' is read as {unit}/m. If it is {unit}/cm, set {key}."
            self._warnings += [text] * (text not in self._warnings)
        return factor

    def _check_amplitude(self, meg: Array) -> None:
        """Refuse amplitudes that no MEG system gives, once a block holds some signal."""
        types = np.array(self._sensors.types)
        for kind in sorted(self._unchecked, reverse=True):
            own = np.flatnonzero((types == kind) & (self.columns >= 0))
            sizes = abs(meg[:, own]) / self._sensors.noise[own]
            live = np.isfinite(sizes) & (sizes > 0)
            if not live.size or live.mean() < 0.5:
                continue
            size = float(np.median(sizes[live]))
            if not PLAUSIBLE[0] < size < PLAUSIBLE[1]:
                raise self._implausible(kind, own[0], size)
            self._unchecked.remove(kind)

    def _implausible(self, kind: str, index: int, size: float) -> RtmegError:
        channel, sent = self._sensors.channels[index], size / abs(self._scale[index])
        factors = {unit: units.to_si(unit, True) or 1.0 for unit in LIKELY[kind]}
        if sent * self._sensors.noise[index] > 1:
            factors["counts"] = abs(channel["cal"] * channel["range"])
        ranked = sorted(factors, key=lambda unit: abs(np.log(sent * factors[unit] / 3)))
        likely = " or ".join(sorted(ranked[: 2 if "counts" in ranked[:2] else 1], key=str.islower))
        return RtmegError(
            f"values of about {sent * self._sensors.noise[index]:.1g} are implausible in "
            f"{self._unit(self.columns[index], kind) or LIKELY[kind][0]}. The unit is likely "
            f"{likely}: {'rescale the recording' if self._source.exact else 'set it here'}.",
            f"input.{KEYS[kind]}",
        )

    def _layout(self, kind: Kind, labels: list[str], columns: list[int]) -> Layout:
        source = self._source
        types = ("stim" if kind == "trigger" else source.types[c] or "misc" for c in columns)
        blank = "counts" if kind == "auxiliary" and source.format.startswith("int") else ""
        stated = (blank if source.units[c] in ("", "none") else source.units[c] for c in columns)
        names = tuple(labels[c] for c in columns)
        return Layout(kind, names, tuple(types), tuple(stated), source.sfreq)
