"""The bases and the operator of signal space separation (Taulu and Kajola 2005), from MNE."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.config.stream import Multipole
from rtmeg.core.linalg import complement, orthonormal, scaled_pinv
from rtmeg.errors import RtmegError
from rtmeg.geometry.cache import cached
from rtmeg.geometry.files import reading
from rtmeg.geometry.sensors import Sensors

ILL_CONDITIONED = 1000.0
"""The condition number at which MNE's `maxwell_filter` refuses a basis."""
UNSEEN = 0.03
"""A projected field with less of its size in the residual is not restored: the gains' errors are
as large, and the noise would grow by more than 15 times."""


@dataclass(frozen=True, eq=False)
class Separation:
    """SSS in SI units: the internal part of a sample x is `basis @ moments @ x`."""

    basis: Array
    """(channels, terms), with every internal term."""
    moments: Array
    """(terms, channels); zero for bad channels, and for terms that regularisation dropped."""
    residual: Array
    """Filters (channels, k) that see neither internal nor external fields."""
    kept: Array
    """The indices of the internal and external terms that regularisation left."""
    condition: float

    @property
    def rank(self) -> int:
        return int(np.sum(self.kept < self.basis.shape[1]))

    def noise_gain(self, noise: Array) -> float:
        """The power of the output over that of the input, for independent `noise`."""
        reads, writes = self.moments * noise, self.basis / noise[:, None]
        return float(np.sum((writes.T @ writes) * (reads @ reads.T)) / len(noise))

    def blind_to(self, fields: Array, noise: Array) -> "Separation":
        """For data from which `fields` (channels, k) have been projected.

        Such data are the whole field plus unknown multiples of those, which become further terms.
        """
        if not fields.size:
            return self
        unit = orthonormal(fields / noise[:, None]) * noise[:, None]
        seen = self.residual.T @ unit
        amounts = np.linalg.solve(seen.T @ seen + UNSEEN**2 * np.eye(seen.shape[1]), seen.T)
        return replace(
            self,
            moments=self.moments - self.moments @ unit @ amounts @ self.residual.T,
            residual=self.residual @ complement(orthonormal(seen)),
        )


def internal_basis(sensors: Sensors, origin: Array, order: int) -> Array:
    """The fields (channels, terms) of an internal expansion about `origin`."""

    def compute() -> dict[str, Array]:
        return {"basis": _basis(sensors, sensors.info, origin, int_order=order, ext_order=0)[0]}

    key = [sensors.fingerprint, origin, order]
    return cached("basis", key, compute, not sensors.moved)["basis"]


def external_basis(sensors: Sensors, order: int) -> Array:
    """The fields (channels, terms) of distant sources, up to `order`."""
    origin = sensors.positions.mean(0)
    basis, internal, _ = _basis(sensors, sensors.info, origin, int_order=1, ext_order=order)
    return basis[:, internal:]


def separate(
    sensors: Sensors, origin: Array, bads: frozenset[int], settings: Multipole
) -> Separation:
    """SSS without the channels `bads`, which its output rebuilds."""
    terms = sum(order * (order + 2) for order in (settings.int_order, settings.ext_order))
    if terms >= len(sensors) - len(bads):
        message = f"the expansion has {terms} terms, for {len(sensors) - len(bads)} good channels."
        raise RtmegError(f"{message} Lower int_order or ext_order.", "int_order")
    for key, path in ("calibration", settings.calibration), ("cross_talk", settings.cross_talk):
        if path and not path.is_file():
            raise RtmegError(f"{path} does not exist. Check the path.", key)
    parts = [getattr(settings, name) for name in Multipole.model_fields if name not in _UNUSED]
    key_parts = [sensors.fingerprint, origin, sorted(bads), parts]
    stored = cached(
        "separation",
        key_parts,
        lambda: _separate(sensors, origin, bads, settings),
        not sensors.moved,
    )
    condition = float(stored["condition"])
    return Separation(
        stored["basis"], stored["moments"], stored["residual"], stored["kept"], condition
    )


_UNUSED = ("method", "source", "movement_compensation", "destination")


def _basis(
    sensors: Sensors, info: mne.Info, origin: Array, regularize: str | None = None, **options: Any
) -> tuple[Array, int, Array]:
    """MNE's basis, compensated like the data; its count of internal terms; all terms' indices."""
    compensated = bool(info.compensation_grade)
    try:
        basis, _, kept, internal = mne.preprocessing.compute_maxwell_basis(
            mne.Info(info, projs=[]),
            origin,
            regularize=regularize,
            ignore_ref=not compensated,
            bad_condition="ignore",
            verbose="error",
            **options,
        )
    except (ValueError, RuntimeError) as error:
        raise RtmegError(f"no multipole expansion fits these sensors ({error}).") from error
    return (basis[sensors.picks] if compensated else basis), int(internal), kept


def _separate(
    sensors: Sensors, origin: Array, bads: frozenset[int], settings: Multipole
) -> dict[str, Array]:
    info = mne.Info(sensors.info, projs=[]).copy()
    info["bads"] = [sensors.names[index] for index in sorted(bads)]
    good = np.array([index not in bads for index in range(len(sensors))])
    noise = sensors.noise[:, None]
    options: dict[str, Any] = {"int_order": settings.int_order, "ext_order": settings.ext_order}
    if settings.calibration:
        with reading(settings.calibration, "a fine calibration", "calibration"):
            options["calibration"] = mne.preprocessing.read_fine_calibration(settings.calibration)

    def decompose(regularize: str | None) -> tuple[Array, int, Array, Array, float]:
        fields, internal, kept = _basis(sensors, info, origin, regularize, **options)
        return fields, internal, kept, *scaled_pinv((fields / noise)[good])

    fields, internal, kept, inverse, condition = decompose(None)
    basis, regularize = fields[:, :internal], None
    if settings.regularize is True or (settings.regularize and condition >= ILL_CONDITIONED):
        regularize = "in"
        fields, internal, kept, inverse, condition = decompose(regularize)
    select = (np.eye(len(sensors)) / noise)[good]
    operator = fields[:, :internal] @ inverse[:internal] @ select
    if settings.calibration or settings.cross_talk:
        options |= {"regularize": regularize, "cross_talk": settings.cross_talk}
        operator, decoupler = _corrected(sensors, info, origin, options)
        basis = _basis(sensors, info, origin, int_order=settings.int_order, ext_order=0)[0]
        select = select @ (decoupler * good)
    unexplained = select - (fields / noise)[good] @ (inverse @ select)
    return {
        "basis": basis,
        "moments": scaled_pinv(basis / noise)[0] @ (operator / noise),
        "residual": orthonormal(unexplained.T * noise, 1e-6) / noise,
        "kept": kept,
        "condition": np.array(condition),
    }


def _corrected(
    sensors: Sensors, info: mne.Info, origin: Array, options: dict[str, Any]
) -> tuple[Array, Array]:
    """The operator with the vendor's corrections, and the cross-talk matrix."""
    key = "cross_talk" if options["cross_talk"] else "calibration"
    identity = mne.io.RawArray(np.eye(info["nchan"])[:, sensors.picks], info, verbose="error")
    try:
        result = mne.preprocessing.maxwell_filter(
            identity, origin, bad_condition="ignore", verbose="error", **options
        )
    except Exception as error:
        raise RtmegError(f"does not suit these sensors ({error}). Check the file.", key) from error
    decoupler = np.eye(len(sensors))
    if stored := result.info["proc_history"][0]["max_info"]["sss_ctc"]:
        rows = sensors.rows_in(stored["ch_names"])
        decoupler = stored["decoupler"].toarray().T[np.ix_(rows, rows)]  # stored transposed
    return result.get_data(sensors.picks), decoupler
