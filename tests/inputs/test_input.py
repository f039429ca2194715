"""What scanners really send, over real LSL."""

import contextlib

import numpy as np
import pytest

from harness.live import Sender, collect, joined, serving
from rtmeg.core import units
from rtmeg.inputs.lsl_scope import scope_config
from tests.rig import Rig
from tests.scenes import relative

COUNT = 1000
SSS = "[head]\norigin_mm = [0, 0, 40]\n[streams.sss]\nmethod = 'sss'"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """One service that meets one source after another."""
    folder = tmp_path_factory.mktemp("input")
    rig = Rig(folder, "neuromag")
    raw = rig.scene.raw(rig.signal[:10])
    for channel, unit in zip(raw.info["chs"], rig.scene.unit, strict=True):
        channel["cal"], channel["range"] = unit / 1e4, 1.0
    raw.save(folder / "sensors_raw.fif", overwrite=True)
    with serving(folder, rig.config("screen = false", SSS)) as service:
        yield rig, service


def variant(name, rig):
    """The source's options, its samples and its block length."""
    names, x = rig.names, rig.signal[:COUNT]
    grad = np.array(rig.scene.sensors.types) == "grad"
    order = np.random.default_rng(0).permutation(len(names))

    def scaled(mag_unit, mag, grad_unit, grads):
        return (
            {"units": np.where(grad, grad_unit, mag_unit).tolist()},
            x * np.where(grad, grads, mag),
            10,
        )

    return {
        "single samples": lambda: ({}, x, 1),
        "whole seconds": lambda: ({}, x, 1000),
        "float64": lambda: ({"format": "double64"}, x, 37),
        "shuffled": lambda: ({"labels": [names[i] for i in order]}, x[:, order], 10),
        "spelling": lambda: ({"labels": [n.replace(" ", "").lower() for n in names]}, x, 10),
        "extra channels": lambda: (
            {"labels": ["EEG 001", *names, "ECG"]},
            np.pad(x, [(0, 0), (1, 1)], constant_values=5),
            10,
        ),
        "fT and fT/cm": lambda: scaled("fT", 1e15, "fT/cm", 1e13),
        "pT": lambda: scaled("picotesla", 1e12, "pT/m", 1e12),
        "power of ten": lambda: scaled("-15", 1e15, "-12", 1e12),
        "counts": lambda: ({"format": "int32"}, np.rint(x / rig.scene.unit * 1e4), 10),
    }[name]()


@pytest.mark.parametrize(
    "name",
    [
        "single samples",
        "whole seconds",
        "float64",
        "shuffled",
        "spelling",
        "extra channels",
        "fT and fT/cm",
        "pT",
        "power of ten",
        "counts",
    ],
)
def test_every_variant_gives_the_clean_streams_result(live, name):
    from rtmeg import offline
    from tests.scenes import HEAD

    rig, service = live
    options, samples, block = variant(name, rig)
    expected = offline.apply(rig.scene.raw(rig.signal[:COUNT]), "sss", head=HEAD).get_data().T
    with service.client("sss") as client, contextlib.closing(rig.source(**options)) as source:
        source.send(samples, block)
        received = joined(collect(client, COUNT)["sss"])
    assert relative(received / rig.scene.unit, expected / rig.scene.unit) < 1e-4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda names: {"labels": names[:-2]}, "lacks 2 of the 306 MEG channels"),
        (lambda names: {"labels": [*names, "meg0113"]}, "MEG 0113, meg0113 name the same sensor"),
        (lambda names: {"labels": [""] * 306}, "input.match"),
        (lambda names: {"labels": names, "units": "microvolts"}, "'microvolts' is no unit"),
        (lambda names: {"labels": names, "sfreq": 0}, "no regular numeric samples"),
        (lambda names: {"labels": [f"c{i}" for i in range(2049)]}, "the limit is 2048"),
    ],
)
def test_an_unusable_stream_is_explained(live, change, words):
    rig, service = live
    with contextlib.closing(Sender(rig.name, **change(rig.names))):
        service.until(lambda status: status["state"] == "error" and words in status["message"])
        assert service.http.get("/health").status_code == 503
    service.until(lambda status: status["state"] != "error")


def test_two_streams_of_one_name_are_refused(tmp_path):
    rig = Rig(tmp_path)
    twins = [Sender(rig.name, rig.names) for _ in range(2)]
    with serving(tmp_path, rig.config(rest="")) as service:
        service.until(lambda status: "2 streams are named" in status["message"])
        twins[0].close()
        twins[1].wait().close()


def test_an_unstated_unit_is_named_and_can_be_set_while_running(tmp_path):
    rig = Rig(tmp_path)
    bare = [name.split("-")[0] for name in rig.names]
    with (
        serving(tmp_path, rig.config(rest="")) as service,
        contextlib.closing(rig.source(bare)) as source,
    ):
        client = service.client("raw")
        source.send(rig.signal[:10] * 1e15)
        status = service.until(lambda status: status["state"] == "error")
        assert "input.unit" in status["message"]
        assert "likely fT" in status["message"]
        service.until(lambda status: status["input"]["dropped"] == 10)
        service.patch(input={"unit": "fT"})
        source.send(rig.signal[:100] * 1e15)
        np.testing.assert_allclose(joined(collect(client, 100)["raw"]), rig.signal[:100], rtol=1e-6)

        assert service.http.patch("/v1/config", json={"input": {"unit": "T"}}).status_code == 422
        assert service.status()["input"]["dropped"] == 10


def test_timestamps_flag_gaps_but_never_drop_samples(tmp_path):
    rig = Rig(tmp_path)
    with (
        serving(tmp_path, rig.config(rest="")) as service,
        contextlib.closing(rig.source()) as source,
    ):
        client, jitter = service.client("raw"), np.random.default_rng(0).uniform(-0.01, 0.01, 30)
        source.send(rig.signal[:2000])
        source.next_time += 0.003
        source.send(rig.signal[2000:2010])
        for index, shift in enumerate([*np.diff(jitter), 0.5, -100]):
            source.next_time += shift
            source.send(rig.signal[2010 + 10 * index :][:10])
        blocks = collect(client, 2320)["raw"]
    np.testing.assert_array_equal(joined(blocks), rig.signal[:2320].astype("f4"))
    assert [(b.first_sample, b.lost) for b in blocks if "gap" in b.flags] == [
        (2000, 3),
        (2300, pytest.approx(500, abs=20)),
        (2310, 0),
    ]


@pytest.mark.parametrize(
    ("unit", "planar", "factor"),
    [
        ("T", False, 1),
        ("Tesla", True, 1),
        ("fT/cm", True, 1e-13),
        ("fT / cm", False, None),
        ("µT", False, 1e-6),
        ("0", True, 1),
        ("V", False, None),
        ("counts", False, None),
    ],
)
def test_units(unit, planar, factor):
    assert units.to_si(unit, planar) == (factor and pytest.approx(factor, rel=1e-12, abs=0))


def test_bursts_of_timestamps_and_an_odd_first_block_are_survived(tmp_path):
    rig = Rig(tmp_path)
    config = rig.config(rest="[streams.low]\nmethod = 'filter'\nlowpass_hz = 700")
    with (
        serving(tmp_path, config) as service,
        contextlib.closing(rig.source(sfreq=2000.0)) as source,
    ):
        source.outlet.push_chunk(np.full((10, 151), 1e-5), 999.9)
        service.until(lambda status: status["input"]["dropped"] == 10)
        client, count = service.client("low"), np.arange(2000)
        stamps = 1000 + count // 200 * 0.1 + count % 200 * 2e-5 + 0.3 * (count >= 1600)
        source.outlet.push_chunk(rig.signal[:2000], stamps.tolist())
        blocks = collect(client, 2000)["low"]
    gaps = {block.first_sample: block.lost for block in blocks[1:] if "gap" in block.flags}
    assert gaps == {1600: pytest.approx(600, abs=5)}


def test_discovery_stays_on_this_machine_unless_widened():
    assert "ResolveScope = machine" in scope_config("machine", [])
    assert "ListenAddress = 127.0.0.1" in scope_config("machine", [])
    assert "{127.0.0.1, meg-pc}" in scope_config("machine", ["meg-pc"])
    assert "machine" not in scope_config("lab", [])
