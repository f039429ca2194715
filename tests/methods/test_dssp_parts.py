"""The parts of the learning DSSP against SciPy, MNE and their definitions."""

import mne
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from rtmeg.core import weighting
from rtmeg.core.covariance_history import CovarianceHistory
from rtmeg.core.linalg import scaled_pinv
from rtmeg.geometry.coils import Coils
from rtmeg.geometry.sensors import Sensors
from rtmeg.methods.dssp import wiener
from rtmeg.methods.dssp.spectra import band_covariances
from tests.scenes import relative, vendor_recording


@pytest.mark.parametrize("sfreq", [250, 1000, 5000])
def test_the_weighting_has_the_response_that_the_filters_assume(sfreq):
    impulse = np.zeros((2 * sfreq, 1))
    impulse[0] = 1
    taps = weighting.weighted(impulse, np.zeros((sfreq, 1)), sfreq)[:, 0]
    freqs, response = scipy.signal.freqz(taps, worN=np.array([0.1, 1, 7, 100]), fs=sfreq)
    np.testing.assert_allclose(weighting.weights(freqs, sfreq), abs(response) ** 2, 1e-6)


@given(st.sets(st.integers(400, 8999), max_size=12))
def test_the_history_does_not_depend_on_how_the_samples_come(cuts):
    x = 1e4 + np.random.default_rng(0).standard_normal((9000, 3))

    def history(edges):
        made = CovarianceHistory(1000, 1000.0)
        for start, stop in zip([0, *edges], [*edges, len(x)], strict=True):
            made = made.extended(np.split(x[start:stop], [400, 457]), x[:start] if start else None)
        return made

    whole, pieces = history([]), history(sorted(cuts))
    assert 4000 <= whole.end - whole.start(0) <= 6000
    np.testing.assert_allclose(pieces.covariance(0), whole.covariance(0), atol=1e-8)
    last = weighting.weighted(x, None, 1000.0)[-1000:]
    np.testing.assert_allclose(pieces.in_window(np.eye(3)), last.T @ last / 1000, atol=1e-8)


def test_band_covariances_add_up_to_the_covariance():
    x = np.random.default_rng(1).standard_normal((2000, 4)).cumsum(0)
    bands = band_covariances(x, 1000.0, wiener.band_edges(1000.0))
    np.testing.assert_allclose(bands.covs.sum(0), np.cov(x.T, bias=True), 1e-9)


def test_the_causal_filter_finds_the_background_beside_slow_interference():
    rng, edges = np.random.default_rng(2), wiener.band_edges(1000.0)
    background = rng.standard_normal((30_000, 2))
    slow = scipy.signal.sosfilt(
        scipy.signal.butter(4, 2, fs=1000, output="sos"), rng.normal(0, 300, 30_000)
    )
    fast = rng.normal(0, 30, 30_000)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    references = background + np.column_stack([slow, fast]) @ turn
    white = np.diff(edges)[:, None, None] / 500 * np.eye(2)
    estimator = wiener.fit_estimator(band_covariances(references, 1000.0, edges), white, 1000.0)
    estimate = estimator.trusted(references.cumsum(0), np.ones(29_000))
    errors = np.var((estimate - background[1000:]) @ turn.T, axis=0)
    assert errors[0] < 0.4  # subtracting the reference as it is would leave 1
    assert errors[1] == pytest.approx(1, abs=0.1)


def test_a_distant_source_is_compensated_as_in_mnes_external_basis(data):
    info, far = vendor_recording(data, "ctf")[1].info, np.array([1.0, 2.0, 0.5])
    sensors, plain = Sensors(info), Sensors(info, compensation_grade=0)
    options = {"int_order": 1, "ext_order": 5, "regularize": None, "bad_condition": "ignore"}
    options["ignore_ref"] = False
    before, after = (
        mne.preprocessing.compute_maxwell_basis(each.info, [0, 0, 0.04], **options)[0][:, 3:]
        for each in (plain, sensors)
    )
    fields, compensated = (Coils(each).magnetic_dipole(far) for each in (plain, sensors))
    every = Coils(sensors)
    every._compensation = None  # the reference sensors' own fields as well
    moments = scaled_pinv(before)[0] @ every.magnetic_dipole(far)
    assert relative(before[sensors.picks] @ moments, fields) < 1e-3
    assert relative(compensated, fields) > 0.5
    assert relative(compensated, (after @ moments)[sensors.picks]) < 0.02
