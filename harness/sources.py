"""Spikes beside a stimulator, located by MNE's usual steps with their defaults."""

from typing import NamedTuple

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.simulation import person
from rtmeg.simulation.scene import ORIGIN, helmet, scalp_array
from rtmeg.validation.patients import PatientTrial

FIRST_S, EVERY_S, EACH, SIZE = 8.0, 1.1, 4, 12.0
"""Each focus has four spikes, of four times the ongoing activity."""
GRID_MM = 7.0
ARRAYS = {
    "neuromag": lambda: helmet("neuromag"),
    "ctf275": lambda: helmet("ctf275"),
    "opm": lambda: scalp_array(2),
}


class Located(NamedTuple):
    """One value for each focus."""

    dipole_mm: Array
    goodness: Array
    lcmv_gain: Array
    lcmv_mm: Array
    dspm_mm: Array


class SpikeTrial:
    """`truth` is the recording without interference, and `data` the one with it."""

    def __init__(self, array: str, seed: int) -> None:
        trial = PatientTrial(ARRAYS[array](), "vns", seed)
        scene, count = trial.scene, len(person.FOCI)
        times = (FIRST_S + EVERY_S * np.arange(count * EACH)).reshape(EACH, count).T
        acts = [person.spikes(scene, f, SIZE, t) for f, t in zip(person.FOCI, times, strict=True)]
        spikes = sum(act.signal for act in acts)
        self.truth, self.data = scene.raw(trial.truth + spikes), scene.raw(trial.data + spikes)
        self._peaks = np.round(times * scene.sfreq).astype(int)
        self._places = ORIGIN + np.vstack([act.places for act in acts])
        self._directions = np.array([each.direction for each in person.FOCI.values()], float)
        unit = scene.dipoles(self._places - ORIGIN, self._directions)
        self._moments = [act.fields[0] @ u / (u @ u) for act, u in zip(acts, unit, strict=True)]

    def located(self, raw: mne.io.BaseRaw) -> Located:
        with mne.use_log_level("error"):
            raw = raw.copy().load_data().filter(3, 70, method="iir")
            events = sorted(
                [at, 0, focus] for focus, row in enumerate(self._peaks, 1) for at in row
            )
            epochs = mne.Epochs(raw, np.array(events), None, -0.6, 0, None, preload=True)
            noise, data = mne.compute_covariance(epochs, tmax=-0.1), mne.compute_raw_covariance(raw)
            means = [each.data[:, -1] for each in epochs.average(by_event_type=True)]
            peaks, info = mne.EvokedArray(np.array(means).T, epochs.info), epochs.info
            sphere = mne.make_sphere_model(ORIGIN, 0.09)
            dipoles = mne.fit_dipole(peaks, noise, sphere, min_dist=1)[0]

            def forward(**space: object) -> mne.Forward:
                sources = mne.setup_volume_source_space(**space)
                return mne.make_forward_solution(info, None, sources, sphere, eeg=False)

            foci = forward(pos={"rr": self._places, "nn": self._directions})
            plain = {"noise_cov": noise, "reduce_rank": True, "weight_norm": None}
            filters = mne.beamformer.make_lcmv(info, foci, data, pick_ori="vector", **plain)
            vectors = np.einsum("fof->fo", mne.beamformer.apply_lcmv(peaks, filters).data)
            seen = np.cross(self._places - ORIGIN, self._directions)  # a sphere hides the rest
            found = np.sum(np.cross(self._places - ORIGIN, vectors) * seen, 1) / np.sum(seen**2, 1)
            grid = forward(pos=GRID_MM, sphere=(*ORIGIN, 0.078), mindist=0, exclude=15)
            filters = mne.beamformer.make_lcmv(
                info, grid, data, noise_cov=noise, pick_ori="max-power", reduce_rank=True
            )
            inverse = mne.minimum_norm.make_inverse_operator(info, grid, noise)
            maps = (
                mne.beamformer.apply_lcmv(peaks, filters),
                mne.minimum_norm.apply_inverse(peaks, inverse),
            )
        tops = (self._off_mm(grid["source_rr"][abs(each.data).argmax(0)]) for each in maps)
        return Located(self._off_mm(dipoles.pos), dipoles.gof, found / self._moments, *tops)

    def _off_mm(self, places: Array) -> Array:
        return np.asarray(1e3 * np.linalg.norm(places - self._places, axis=1))
