"""The head's position from coils that send continuously, as MEGIN's do."""

from collections import deque
from functools import partial

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.core.linalg import orthonormal, reject
from rtmeg.core.processing_history import ProcessingHistory
from rtmeg.errors import RateError, RtmegError, listing
from rtmeg.geometry.head import HeadModel
from rtmeg.geometry.pose import applied
from rtmeg.geometry.tracking import hpi
from rtmeg.geometry.tracking.coil_filter import CoilFilter
from rtmeg.geometry.tracking.locator import Locator, Measurement, UnusableError, pose_from_coils
from rtmeg.geometry.tracking.position import Position
from rtmeg.limits import ABSURD

GOOD = 0.95
"""Real coils reach 0.98. The rest is room for a fast movement, which blurs their fields."""
LEAST_SIGNAL = 3.0
"""A weaker field, over that of the noise, could not reach that goodness and is not fitted."""
DEPTH_M = 0.035
"""A lost coil is sought from this far beneath the sensor that sees most of it."""
RENEWED_S = 1.0
"""The coils' fields change slowly enough for the filter to learn them this seldom."""


def coil_frequencies(info: mne.Info) -> Array:
    """Those that the header gives the coils, which may have been off."""
    coils = info["hpi_meas"][-1]["hpi_coils"] if info["hpi_meas"] else []
    coils = sorted((coil for coil in coils if "coil_freq" in coil), key=lambda c: c["number"])
    return np.array([float(coil["coil_freq"]) for coil in coils])


def coil_table(info: mne.Info) -> tuple[Array, Array]:
    """The coils' frequencies, and their places (coils, 3) in the head frame.

    Places are those that the scanner fitted at the start, so that a digitiser's error makes no
    jump when a coil drops out. A coil without such a fit has its digitised place, or NaN.
    """
    freqs = coil_frequencies(info)
    result = info["hpi_results"][-1] if info["hpi_results"] else {}
    fitted = {int(point["ident"]): point["r"] for point in result.get("dig_points", ())}
    if len(set(freqs)) < max(3, len(freqs)) or freqs.min() <= 0 or len(fitted) < 3:
        message = "the sensors name no head position coils with frequencies and a first fit. Set"
        raise RtmegError(
            f"{message} input.sensors to a recording of this session.", "head.tracking"
        )
    pose = (result.get("coord_trans") or info["dev_head_t"])["trans"]
    kind = mne.io.constants.FIFF.FIFFV_POINT_HPI
    digitised = {p["ident"]: p["r"] for p in reversed(info["dig"] or ()) if p["kind"] == kind}
    order = dict(enumerate(result.get("order", ()), 1))
    places = np.full((len(freqs), 3), np.nan)
    for number, place in enumerate(places, 1):
        if number in fitted and number in result.get("used", fitted):
            place[:] = applied(pose, np.asarray(fitted[number], float))
        elif order.get(number) in digitised:
            place[:] = digitised[order[number]]
    return freqs, places


def _filtered_out(freqs: Array, lowpass_hz: float) -> str | None:
    """It is only a caution: a filter weakens the noise too, so the coils may still be fitted."""
    if not (above := [f"{freq:g}" for freq in freqs if freq > lowpass_hz]):
        return None
    return (
        f"Head position coils send at {listing(above)} Hz, above the low-pass of {lowpass_hz:g} "
        "Hz, so they may be too weak to follow. Raise the low-pass, or lower their frequencies."
    )


class CoilLocator(Locator):
    """Fits each coil from where it was last. Places are in the device frame."""

    silence = "no fit of the coils has ended."

    def __init__(self, head: HeadModel, sfreq: float) -> None:
        sensors = head.sensors
        self._freqs, self._on_head = coil_table(sensors.info)
        if self._freqs.max() >= sfreq / 2:
            message = (
                f"a coil sends at {self._freqs.max():g} Hz, which a rate of {sfreq:g} Hz cannot"
            )
            raise RateError(f"{message} hold. Use a higher rate, or a .pos file.", "head.tracking")
        self._advice = "Switch on continuous HPI."
        if caution := _filtered_out(self._freqs, sensors.lowpass_hz):
            head.warnings += [caution] * (caution not in head.warnings)
            self._advice = f"If continuous HPI is on, the low-pass of {sensors.lowpass_hz:g} Hz"
            self._advice += " has removed them. Raise it, or use a .pos file."
        self.coils, self._sfreq, self._noise = len(self._freqs), sfreq, sensors.noise
        self._weights = hpi.demodulator(self._freqs, sfreq, sensors.info["line_freq"])
        self._filter = CoilFilter(self._freqs, sfreq, sensors.noise)
        self._model = head.coils.at(np.eye(4))
        to_device = np.linalg.inv(sensors.pose)
        self._sensors = applied(to_device, sensors.positions)
        self._centre = applied(to_device, head.origin)
        self._projected = ProcessingHistory.of(sensors).removed
        starts = applied(to_device, np.where(np.isnan(self._on_head), head.origin, self._on_head))
        self._last = [hpi.Magnet(place, np.zeros(3), 0) for place in starts]
        self._blocks: deque[Array] = deque()
        self._count = 0
        self._renewed = -RENEWED_S
        self._renew(0, np.ones(len(sensors), bool))

    def take(self, block: SampleBlock, auxiliary: SampleBlock | None) -> SampleBlock:
        if GAP in block.flags:
            self._blocks.clear()
            self._count = 0
        self._blocks.append(block.data)
        self._count += len(block.data)
        while self._count - len(self._blocks[0]) >= self._weights.coils.shape[1]:
            self._count -= len(self._blocks.popleft())
        return self._filter(block)

    def measurement(self, now: float, ignored: frozenset[int]) -> Measurement | None:
        if self._count < self._weights.coils.shape[1]:
            return None
        return partial(self._measure, list(self._blocks), now, ignored)

    def _measure(self, blocks: list[Array], now: float, ignored: frozenset[int]) -> Position:
        samples = np.concatenate(blocks)[-self._weights.coils.shape[1] :]
        good = (abs(samples) < ABSURD).all(0) & (np.ptp(np.nan_to_num(samples), axis=0) > 0)
        good[list(ignored)] = False
        if good.mean() < 0.5:
            raise UnusableError("most channels hold no valid samples. Check the acquisition.")
        magnets = self._magnets(samples[:, good] / self._noise[good], good)
        coils = tuple(magnet.goodness for magnet in magnets)
        placed = np.isfinite(self._on_head[:, 0])
        usable = np.flatnonzero(placed & (np.array(coils) >= GOOD)).tolist()
        if len(usable) < 3:
            found = "no coil's signal is" if not any(coils) else f"only {len(usable)} coils are"
            message = f"{found} in the data, and three are needed. {self._advice}"
            raise UnusableError(message, coils)
        try:
            places = np.array([magnet.place for magnet in magnets])
            pose, used, error = pose_from_coils(places, self._on_head, usable)
        except UnusableError as problem:
            raise UnusableError(str(problem), coils) from None
        expected = applied(np.linalg.inv(pose), self._on_head)
        self._last = [
            magnet if index in usable else magnet._replace(place=np.nan_to_num(expected[index]))
            for index, magnet in enumerate(magnets)
        ]
        self._renew(now, good)
        middle = now - len(samples) / self._sfreq / 2
        left_out = tuple(
            index + 1 for index in np.flatnonzero(placed).tolist() if index not in used
        )
        return Position(pose, middle, min(coils[i] for i in used), error, 0.0, coils, left_out)

    def _magnets(self, white: Array, good: Array) -> list[hpi.Magnet]:
        fields, basis, floor = hpi.coil_fields(white, self._weights)
        noise = self._noise[good, None]
        if self._projected.size:
            basis = orthonormal(
                np.hstack([basis, orthonormal(self._projected[good] / noise)]), 1e-3
            )

        def model(place: Array, moment: Array) -> Array:
            return reject(self._model.magnet_slopes(place, moment)[good] / noise, basis)

        magnets = []
        for field, last in zip(reject(fields, basis).T, self._last, strict=True):
            magnet = last._replace(goodness=0.0)
            if np.linalg.norm(field) > LEAST_SIGNAL * floor:
                magnet = hpi.fit_magnet(field, last, model)
                if magnet.goodness < GOOD:
                    again = hpi.fit_magnet(field, self._beneath(field, good), model)
                    magnet = max(magnet, again, key=lambda each: each.goodness)
            magnets.append(magnet)
        return magnets

    def _beneath(self, field: Array, good: Array) -> hpi.Magnet:
        outward = self._sensors[good][np.argmax(abs(field))] - self._centre
        place = self._centre + outward * (1 - DEPTH_M / np.linalg.norm(outward))
        return hpi.Magnet(place, np.zeros(3), 0)

    def _renew(self, now: float, good: Array) -> None:
        if now - self._renewed >= RENEWED_S:
            fields = np.hstack([self._model.magnetic_dipole(each.place) for each in self._last])
            self._filter.span = orthonormal(fields * (good / self._noise)[:, None])
            self._renewed = now
