"""What cleaning means for sources in the brain."""

import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.clean.run import Cleaning
from rtmeg.geometry.projectors import projector_fields


class BrainSources:
    """The source space of a cleaning that has run, with each place's two strongest orientations."""

    def __init__(self, cleaning: Cleaning) -> None:
        self._cleaning, self.head = cleaning, cleaning.geometry.head
        self._whitener = cleaning.geometry.whitener(cleaning.bads)
        self.points, lead = self.head.source_space.points, self.head.source_space.lead
        white = self._whitener.fields(lead).transpose(1, 0, 2)
        _, sizes, turns = np.linalg.svd(white, full_matrices=False)
        scaled = turns[:, :2] / np.maximum(sizes[:, :2, None], 1e-30)
        self._lead = np.einsum("cpo,pko->cpk", lead, scaled)
        self._white = self._whitener.fields(self._lead)  # orthonormal at each place

    def goodness(self, field: Array) -> float:
        """The share of a field's whitened power that the best single dipole explains."""
        white = self._whitener.fields(field)
        explained = np.square(np.tensordot(white, self._white, 1)).sum(1)
        return float(explained.max() / max(white @ white, 1e-30))

    def survival(self) -> dict[str, Array]:
        """At each place, the share of a weak source's amplitude that is left, step by step.

        Only what has the source's own field counts, at the orientation that keeps least.
        """
        cleaning, sensors = self._cleaning, self.head.sensors
        passed = np.tensordot(cleaning.response, self._lead, 1)
        steps = {"After DSSP": self._kept(self._lead, passed)}
        if cleaning.maxwell:
            sss = cleaning.maxwell.still.basis @ cleaning.maxwell.still.moments
            steps["After SSS too"] = self._kept(self._lead, np.tensordot(sss, passed, 1))
        elif cleaning.projectors:
            fields = np.linalg.qr(projector_fields(cleaning.projectors, sensors))[0]
            projector = np.eye(len(fields)) - fields @ fields.T
            pair = (np.tensordot(projector, each, 1) for each in (self._lead, passed))
            steps["With the projectors"] = self._kept(*pair)
        return steps

    def _kept(self, expected: Array, passed: Array) -> Array:
        expected, passed = (self._whitener.fields(x).transpose(1, 0, 2) for x in (expected, passed))
        left, _, right = np.linalg.svd(expected, full_matrices=False)
        gains = (left @ right).mT @ passed
        return np.asarray(np.linalg.eigvalsh(gains + gains.mT)[:, 0] / 2)
