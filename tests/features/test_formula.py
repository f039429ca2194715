"""Formulas against NumPy, and what they must refuse."""

import tomllib

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtmeg import RtmegError, offline
from rtmeg.config.loading import parse_config, patch_config
from rtmeg.config.saving import updated_text
from rtmeg.features.formula.expression import FormulaError, evaluate, parse, unit
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import HEAD, engine_for, run, sphere

A, B = np.random.default_rng(0).uniform(0.1, 2, (2, 50))
REGIONS = {"a": sphere([-0.04, 0, 0.04]), "b": sphere([0.04, 0, 0.04])}
ROIS = {"method": "lcmv", "regions": ["a", "b"]}


def formula(**channels):
    return {"method": "formula", "channels": channels}


def value(text):
    with np.errstate(all="ignore"):
        return evaluate(parse(text), lambda each: {"a": A, "b": B}[each.channel])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(x.a / y.b)", np.log(A / B)),
        ("-x.a ** 2 + 3 * (x.b - .5) % 2", -(A**2) + 3 * (B - 0.5) % 2),
        ("1.e-1*a+2E1/b", 0.1 * A + 20 / B),
        ("0.5 < a <= b", (A > 0.5) & (A <= B)),
        ("a > 1 and not b > 1 or a == b", (A > 1) & (B <= 1)),
        ("(a > 1) + (b > 1) - (a != a)", 1.0 * (A > 1) + (B > 1)),
        ("a if a > b else 0", np.where(A > B, A, 0)),
        ("where(a > 1, log(a - 1), 0)", np.log(np.where(A > 1, A - 1, 1))),
        (
            "max(a, b, 1) - min(a, b) + mean(a, b, 0)",
            np.maximum(np.maximum(A, B), 1) - np.minimum(A, B) + (A + B) / 3,
        ),
        (
            "clip(sin(pi * a), 0, 0.5) + hypot(a, b)",
            np.clip(np.sin(np.pi * A), 0, 0.5) + np.hypot(A, B),
        ),
        ("'my-stream'.a\n + if.\"b\" * pi.a", A + B * A),
    ],
)
def test_a_formula_equals_numpy(text, expected):
    np.testing.assert_allclose(value(text), expected)


def test_nan_passes_through_a_comparison_and_no_power_takes_long():
    assert np.isnan(value("log(-a) > 0")).all() and np.isnan(value("1 if log(-a) else 2")).all()
    assert np.isinf(value("a * 9 ** 9 ** 9 ** 9")).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - 0.5 * b", "V"),
        ("abs(a) / 2", "V"),
        ("a / b", ""),
        ("a * b", ""),
        ("a > 0", ""),
        ("1 / a", ""),
    ],
)
def test_sums_and_multiples_keep_their_unit(text, expected):
    assert unit(parse(text), lambda each: "V") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "unknown function '__import__'"),
        ("lg(x.a)", "Did you mean 'log'"),
        ("x.a.__class__", "may hold only"),
        ("LOG(x.a)", "Did you mean 'log'"),
        ("np.log(x.a)", "not np.log"),
        ("x.a[0]", "may hold only"),
        ("[x.a for y in x.b]", "is no formula"),
        ("lambda: x.a", "is no formula"),
        ("x.a ^ 2", r"x \*\* 2"),
        ("log(x.a, 2)", "It takes 1"),
        ("log(x.a", "brackets"),
        ("x.a # - x.b", "comments"),
        ("raw.MEG 0113", "in quotes"),
        ("-" * 1900 + "x.a", "too deeply"),
        ("1 + 1", "reads no channel"),
        ("", "is no formula"),
    ],
    ids=lambda each: each[:20],
)
def test_all_but_arithmetic_is_refused_with_its_channel(text, words):
    with pytest.raises(RtmegError, match=words) as caught:
        parse_config({"streams": {"f": formula(out=text)}})
    assert caught.value.field == "streams.f.channels.out"


@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from([*"ab().,'\"-*/<=1e _\\\0é²", "log", " if ", " else ", "x."]), max_size=12
    )
)
def test_any_text_is_refused_or_gives_numbers(pieces):
    try:
        term = parse("".join(pieces))
    except FormulaError:
        return
    with np.errstate(all="ignore"):
        assert np.asarray(evaluate(term, lambda each: A)).dtype == float


@pytest.mark.parametrize(
    ("streams", "words"),
    [
        (
            {"f": formula(x="roi.a")},
            "streams.f.channels: there is no stream 'roi'. Did you mean 'rois'",
        ),
        (
            {"f": formula(x="rois.c")},
            "streams.f.channels: 'rois' has no channel 'c'. Choose from: a, b",
        ),
        ({"f": formula(x="triggers.a")}, "no stream can read 'triggers'"),
        ({"f": formula(x="aa") | {"from": "rois"}}, "no channel 'aa'. Did you mean 'a'"),
        ({"f": formula(x="a") | {"from": ["rois", "raw"]}}, "f.from: takes one name"),
        ({"f": formula(x="rois")}, "Write it as STREAM.CHANNEL"),
        ({"f": formula(x="g.x + rois.a"), "g": formula(x="f.x")}, "cycle"),
        (
            {
                "slow": {"method": "decimate", "from": "rois", "factor": 4},
                "f": formula(x="slow.a - rois.a"),
            },
            "streams.f: 'slow' has a rate of 250 Hz, and 'rois' of 1000 Hz",
        ),
        (
            {"f": formula(x="raw.MLC11"), "g": {"method": "hfc", "from": "f"}},
            "needs sensor channels",
        ),
    ],
)
def test_what_it_reads_must_exist_and_fit(streams, words):
    with pytest.raises(RtmegError, match=words):
        engine_for(
            Scene(helmet("ctf151"), 0.1, 0).sensors.info, {"rois": ROIS} | streams, regions=REGIONS
        )


def test_a_ratio_of_two_bands_feeds_a_reward_with_the_flags_of_both():
    scene = Scene(helmet("ctf151"), 6, seed=1)
    streams = {
        "reward": {"method": "reward", "from": "ratio", "channel": "tbr"},
        "ratio": formula(tbr="log(theta.a / beta.a)", side="a - b") | {"from": "beta"},
        "theta": {"method": "power", "from": "rois", "band_hz": [4, 8], "smoothing_s": 0.5},
        "beta": {"method": "power", "from": "rois", "band_hz": [15, 25]},
        "rois": ROIS,
    }
    out, engine = run(
        scene.sensors.info, scene.background() + scene.noise(), streams, regions=REGIONS
    )
    theta, beta, ratio = (out[name].data[100:] for name in ("theta", "beta", "ratio"))
    np.testing.assert_allclose(ratio.T, [np.log(theta[:, 0] / beta[:, 0]), beta[:, 0] - beta[:, 1]])
    assert out["theta"].flags != out["beta"].flags
    both = zip(out["theta"].flags, out["beta"].flags, strict=True)
    assert out["ratio"].flags == [a | b for a, b in both]
    assert np.ptp(out["reward"].data[:, 3]) == 1 and not engine.warnings()
    layouts = engine.layouts()
    assert layouts["ratio"].units == ("", "(A*m)^2")
    assert layouts["ratio"].delay_s == layouts["theta"].delay_s > layouts["beta"].delay_s


def test_a_value_that_is_not_finite_is_held_flagged_and_named(caplog):
    signal = np.r_[np.full(100, 4.0), np.full(100, -1.0), np.full(100, 9.0)]
    raw = mne.io.RawArray([signal], mne.create_info(["x"], 1000, "misc"))
    streams = {"f": formula(root="sqrt(auxiliary.x)", same="auxiliary.x")}
    out = offline.process(raw, {"head": HEAD, "streams": streams})["f"]
    np.testing.assert_array_equal(out.get_data(), [np.repeat([2, 2, 3], 100), signal])
    flagged = [
        (a["onset"], a["duration"]) for a in out.annotations if a["description"] == "invalid"
    ]
    assert flagged == [pytest.approx((0.1, 0.1))]
    assert "Stream 'f': The formula of root has had no finite value" in caplog.text


def test_a_patch_changes_single_channels_and_can_be_saved(tmp_path):
    text = '[streams.f]\nmethod = "formula"\nchannels = { X = "raw.a", y = "raw.b" }  # mine\n'
    first = parse_config(tomllib.loads(text))
    now = patch_config(first, {"streams": {"f": {"channels": {"y": None, "x": "raw.c"}}}}, tmp_path)
    assert now.streams["f"].channels == {"X": "raw.a", "x": "raw.c"}
    saved = updated_text(text, first, now, tmp_path)
    assert parse_config(tomllib.loads(saved)).streams == now.streams and "# mine" in saved
