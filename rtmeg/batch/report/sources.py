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

        It is the least over the orientations of what a fit of the source's own field would give.
        """
        cleaning, sensors = self._cleaning, self.head.sensors
        steps = {"After DSSP": cleaning.response}
        if cleaning.maxwell:
            sss = cleaning.maxwell.still
            steps["After SSS too"] = sss.basis @ sss.moments @ cleaning.response
        elif cleaning.projectors:
            fields = np.linalg.qr(projector_fields(cleaning.projectors, sensors))[0]
            steps["With the projectors"] = cleaning.response - fields @ fields.T @ cleaning.response
        return {name: self._kept(matrix) for name, matrix in steps.items()}

    def _kept(self, matrix: Array) -> Array:
        passed = self._whitener.fields(np.tensordot(matrix, self._lead, 1))
        gains = np.einsum("cpi,cpj->pij", self._white, passed)
        return np.asarray(np.linalg.eigvalsh(gains + gains.mT)[:, 0] / 2)
