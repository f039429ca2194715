"""The causal amplitude of a rhythm, against SciPy's offline analytic signal."""

import numpy as np
import pytest
from scipy import signal

from rtmeg.core.abilities import Trainable
from rtmeg.core.block import ONSET, Layout, SampleBlock
from rtmeg.core.registry import METHODS, build_stage
from rtmeg.core.stage import Context


def stage_of(method, sfreq=1000.0, **keys):
    settings = METHODS[method].settings.model_validate({"method": method} | keys)
    return build_stage(
        settings, Context(Layout("source", ("a",), ("misc",), ("A*m",), sfreq), None)
    )


def rhythm(sfreq, peak_hz, seed=0):
    """A minute of it on a pink background, and its amplitude."""
    rng, count = np.random.default_rng(seed), round(60 * sfreq)
    slow = signal.sosfilt(
        signal.butter(2, 1, fs=sfreq, output="sos"), [1, 1j] @ rng.normal(size=(2, count))
    )
    slow /= slow.std()
    pink = np.fft.irfft(
        np.fft.rfft(rng.normal(size=count)) / np.sqrt(1 + np.arange(count // 2 + 1))
    )
    course = (slow * np.exp(2j * np.pi * peak_hz * np.arange(count) / sfreq)).real
    return 1e-8 * (course + 0.3 * pink / pink.std() + 1000), 1e-8 * abs(slow)


def alpha_envelope(course):
    terms = np.fft.rfft(course) * (abs(np.fft.rfftfreq(len(course), 1e-3) - 10) < 2)
    return abs(signal.hilbert(np.fft.irfft(terms)))


def through(stage, course, flags=frozenset()):
    """The output, with a refit every two seconds."""
    out = []
    for part in np.split(course, len(course) // round(2 * stage.layout.sfreq)):
        out.append(stage.process(SampleBlock(part[:, None], np.zeros(len(part)), flags)).data[:, 0])
        if isinstance(stage, Trainable) and (job := stage.training_job()):
            stage.trained(job(frozenset()))
    return np.concatenate(out)


def agreement(out, truth, lag=0):
    half = len(out) // 2
    return np.corrcoef(out[half:], truth[half - lag : len(out) - lag])[0, 1]


@pytest.mark.parametrize(("sfreq", "band"), [(1000, [8, 12]), (250, [4, 8]), (5000, [18, 22])])
def test_it_follows_the_present_amplitude_where_power_lags(sfreq, band):
    course, truth = rhythm(sfreq, np.mean(band))
    out = through(stage_of("envelope", sfreq, band_hz=band), course)
    assert agreement(out, truth) > 0.8
    assert agreement(through(stage_of("power", sfreq, band_hz=band), course), truth) < 0.5
    assert out[len(out) // 2 :].mean() == pytest.approx(truth[len(out) // 2 :].mean(), rel=0.15)


def test_a_delay_buys_the_offline_envelope_and_is_stated():
    course, _ = rhythm(1000, 10)
    offline = alpha_envelope(course)
    stages = [stage_of("envelope", band_hz=[8, 12], delay_s=delay) for delay in (0, 0.25)]
    now, later = (through(stage, course) for stage in stages)
    assert agreement(now, offline) < 0.97 < agreement(later, offline, 250)
    assert [stage.layout.delay_s for stage in stages] == [0, 0.25]


def test_it_adapts_to_the_spectrum_unless_frozen_and_learns_nothing_from_artifact():
    truth = alpha_envelope(course := rhythm(1000, 8.7)[0])
    adapting, frozen = (stage_of("envelope", band_hz=[8, 12]) for _ in range(2))
    through(frozen, rhythm(1000, 11.3)[0])
    frozen.frozen, taps = True, frozen.arrays()["real"]
    assert (
        agreement(through(adapting, course), truth)
        > agreement(through(frozen, course), truth) + 0.03
    )
    np.testing.assert_array_equal(frozen.arrays()["real"], taps)
    taps = adapting.arrays()["real"]
    through(adapting, 1e-5 * np.random.default_rng(0).normal(size=4000), frozenset({ONSET}))
    np.testing.assert_array_equal(adapting.arrays()["real"], taps)
