"""Filters and feedback features against SciPy and known signals."""

import numpy as np
import pytest
from scipy import signal

from rtmeg import RtmegError
from rtmeg.config.loading import parse_config
from rtmeg.core.block import Layout, SampleBlock
from rtmeg.core.registry import build_stage
from rtmeg.core.stage import Context
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import relative, run, sphere

T = np.arange(20_000) / 1000


def stage(channels=1, **keys):
    settings = parse_config({"streams": {"s": keys}}).streams["s"]
    names = tuple("abcdefgh"[:channels])
    layout = Layout("source", names, ("misc",) * channels, ("A*m",) * channels, 1000.0)
    return build_stage(settings, Context(layout, head=None))


def through(it, x, size=50, flags=lambda start: ()):
    x = x.reshape(len(x), -1)
    blocks = [
        it.process(SampleBlock(x[i : i + size], T[i : i + size], frozenset(flags(i))))
        for i in range(0, len(x), size)
    ]
    through.blocks = [block for block in blocks if block]
    return np.concatenate([block.data for block in through.blocks])


def adapted(it, x):
    """With a filter that was fitted on the first three seconds."""
    x, first = x.reshape(len(x), -1), through(it, x[:3000])
    it.trained(it.training_job()(frozenset()))
    return np.vstack([first, it.process(SampleBlock(x[3000:], T[3000:])).data])


def cosine(freq, phase=0.0):
    return np.cos(2 * np.pi * freq * T + phase)


@pytest.mark.parametrize(
    ("keys", "edges", "kind"),
    [
        ({"highpass_hz": 1}, 1, "highpass"),
        ({"lowpass_hz": 40}, 40, "lowpass"),
        ({"highpass_hz": 8, "lowpass_hz": 30}, [8, 30], "bandpass"),
        ({"band_hz": [8, 30]}, [8, 30], "bandpass"),
    ],
)
def test_filters_equal_scipy_and_start_settled(keys, edges, kind):
    x = 1000 + np.random.default_rng(0).standard_normal(3000)
    sos = signal.butter(4, edges, kind, fs=1000, output="sos")
    expected = signal.sosfilt(sos, x, zi=signal.sosfilt_zi(sos) * x[0])[0]
    np.testing.assert_allclose(
        through(stage(method="filter", **keys), x)[:, 0], expected, atol=1e-5
    )


def test_the_notch_takes_its_harmonics():
    out = through(
        stage(method="filter", notch_hz=50, harmonics=20), cosine(50) + cosine(450) + cosine(20)
    )
    assert relative(out[5000:, 0], cosine(20)[5000:]) < 0.05


def test_power_is_the_mean_square_and_its_stated_delay_is_true():
    it = stage(method="power", band_hz=[8, 12])
    out = through(it, 1e3 + 2 * cosine(10) * (T > 5) + 5 * cosine(30))[:, 0]
    assert out[10_000:].mean() == pytest.approx(2, rel=0.02)
    assert np.sum(1 - out[5000:] / out[10_000:].mean()) / 1000 == pytest.approx(
        it.layout.delay_s, abs=0.08
    )


def test_z_scores_need_a_baseline_and_leave_flagged_blocks_out_of_it():
    it = stage(method="power", band_hz=[8, 30], zscore=True)
    x = np.random.default_rng(1).standard_normal(20_000)
    it.scorer.start()
    assert not through(
        it, x + 30 * (T == 10.02), flags=lambda i: ["interference_onset"] * (i == 10_000)
    ).any()
    assert all("no_baseline" in block.flags for block in through.blocks)
    it.scorer.stop()
    z = through(it, x)
    assert abs(z.mean()) < 0.3
    assert z.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("band", [(8, 12), (4, 8), (13, 30), (1, 4), (9, 11)])
@pytest.mark.parametrize("place", [0.25, 0.4, 0.5, 0.75])
def test_phase_error_is_under_15_degrees_across_the_middle_of_the_band(band, place):
    freq = band[0] + place * (band[1] - band[0])
    noise = np.random.default_rng(2).standard_normal(len(T)) * (0.5 / 10) ** 0.5
    out = adapted(stage(method="phase", band_hz=band), 1e-8 * (cosine(freq, 1) + noise + 500))[:, 0]
    error = np.angle(np.exp(1j * (out - 2 * np.pi * freq * T - 1)))[4000:]
    assert np.degrees(abs(error).mean()) < 15


def test_phase_holds_with_all_the_noise_inside_the_band():
    sos = signal.butter(4, [8, 12], "band", fs=1000, output="sos")
    noise = signal.sosfilt(sos, np.random.default_rng(3).standard_normal(len(T)))
    out = adapted(
        stage(method="phase", band_hz=[8, 12]), cosine(9) + noise / noise.std() * 0.05**0.5
    )
    assert np.degrees(abs(np.angle(np.exp(1j * (out[:, 0] - 18 * np.pi * T)))[4000:]).mean()) < 15


@pytest.mark.parametrize(
    "measure", ["coherence", "imaginary_coherence", "plv", "envelope_correlation"]
)
def test_connectivity_equals_its_definition(measure):
    sos = signal.butter(4, [17, 23], "band", fs=1000, output="sos")
    a, b, c = signal.hilbert(
        signal.sosfilt(sos, np.random.default_rng(4).standard_normal((3, len(T))))
    )
    z = np.array([a, 0.8 * a * np.exp(-1j) + 0.6 * b, c])

    def offline(x, y):
        coherency = np.mean(x * y.conj()) / np.sqrt(np.mean(abs(x) ** 2) * np.mean(abs(y) ** 2))
        return {
            "coherence": abs(coherency),
            "imaginary_coherence": coherency.imag,
            "plv": abs(np.mean(np.exp(1j * np.angle(x * y.conj())))),
            "envelope_correlation": np.corrcoef(abs(x), abs(y))[0, 1],
        }[measure]

    it = stage(3, method="connectivity", band_hz=[10, 30], measure=measure, window_s=600)
    assert it.layout.channels == ("a~b", "a~c", "b~c")
    expected = [offline(z[i], z[j]) for i, j in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(through(it, z.real.T)[-1], expected, atol=0.03)


def test_neighbours_couple_behind_minimum_norm_but_not_behind_nulling():
    scene = Scene(helmet(), 24, seed=5)
    places = [[-0.01, 0, 0.06], [0.01, 0, 0.06]]
    sources = 5e-8 * scene.rhythms([20, 20], 0.3) @ scene.dipoles(places, [[0, 1, 0]] * 2)
    streams = {}
    for method in ("nulling", "minimum_norm"):
        streams[method] = {"method": method, "regions": ["a", "b"]}
        streams[f"{method}-c"] = {
            "method": "connectivity",
            "from": method,
            "band_hz": [13, 27],
            "window_s": 20,
        }
    regions = dict(zip("ab", map(sphere, places), strict=True))
    out, _ = run(
        scene.sensors.info, sources + scene.background(1) + scene.noise(), streams, regions=regions
    )
    assert out["nulling-c"].data[-1, 0] < 0.2
    assert out["minimum_norm-c"].data[-1, 0] > 0.6


@pytest.mark.parametrize("size", [3, 50])
def test_decimation_stops_aliases_and_keeps_timestamps_and_flags(size):
    it = stage(method="decimate", factor=10)
    out = through(
        it, cosine(5) + 100 * cosine(55), size, lambda i: ["repaired"] * (i == 9003 // size * size)
    )
    np.testing.assert_array_equal(np.concatenate([b.timestamps for b in through.blocks]), T[::10])
    assert relative(out[200:, 0], cosine(5, -10 * np.pi * it.layout.delay_s)[2000::10]) < 0.03
    assert it.layout.sfreq == 100
    assert sum("repaired" in block.flags for block in through.blocks) == 1


def test_an_onset_flag_stays_up_while_the_artifact_lingers():
    it = stage(method="power", band_hz=[8, 12])
    out = through(it, 1.0 * (T == 5), flags=lambda i: ["interference_onset"] * (i == 5000))[:, 0]
    flagged = np.repeat(["interference_onset" in block.flags for block in through.blocks], 50)
    assert out[~flagged].max() < 0.02 * out.max()
    assert not flagged[7000:].any()


def test_a_band_above_half_the_rate_is_refused():
    with pytest.raises(RtmegError, match="band_hz: 600 Hz is not below half the rate"):
        stage(method="power", band_hz=[400, 600])


def test_phase_removes_the_lag_of_the_filters_above_it():
    scene = Scene(helmet("ctf151"), 6)
    streams = {
        "band": {"method": "filter", "band_hz": [1, 40]},
        "slow": {"method": "decimate", "from": "band", "factor": 10},
        "phase": {"method": "phase", "from": "slow", "band_hz": [8, 12]},
    }
    x = np.outer(cosine(9.3)[:6000], 10 * scene.unit) + scene.noise()
    out = run(scene.sensors.info, x, streams)[0]["phase"].data[300:, 0]
    assert np.degrees(abs(np.angle(np.exp(1j * (out - 18.6 * np.pi * T[3000:6000:10])))).mean()) < 5
