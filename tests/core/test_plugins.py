"""Methods from other packages: the manual's example as pip installs it, and faulty ones."""

import os
import subprocess
import sys
from typing import Literal

import mne
import numpy as np
import pytest
import scipy.signal
from playwright.sync_api import expect

from harness.live import collect, joined, rtmeg, serving
from rtmeg import RtmegError
from rtmeg.config.loading import parse_config
from rtmeg.core import plugins
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.stepper import Stepper
from rtmeg.core.registry import METHODS
from rtmeg.geometry.sensors import Sensors
from rtmeg.stage import MatrixFitter, Method, Report, Stage, Stream, feature_layout, matrix_method
from tests.conftest import ROOT
from tests.rig import Rig, simulated
from tests.scenes import HEAD, centred, feed, forward, relative, sphere
from tests.web.pages import described, press

STREAMS = """
[head]
origin_mm = [0, 0, 40]
[streams.quiet]
method = "pca"
components = 8
[streams.length]
method = "line_length"
from = "quiet"
window_s = 0.1
"""


def offer(folder, package, **points):
    """What pip leaves of a package with these entry points."""
    (info := folder / f"{package}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
    lines = (f"{name} = {target}" for name, target in points.items())
    (info / "entry_points.txt").write_text("\n".join(["[rtmeg.methods]", *lines]))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment with the example package, and with one that cannot be imported."""
    site = tmp_path_factory.mktemp("site")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", site, ROOT / "examples" / "rtmeg-lab"], check=True)
    offer(site, "damaged", lost="not_there:METHOD")
    return os.environ | {"PYTHONPATH": str(site)}


def line_length(data):
    return scipy.signal.lfilter(
        np.ones(100) / 100, 1, abs(np.diff(data, axis=0, prepend=0)), axis=0
    )


def test_installed_methods_work_in_check_and_process(installed, tmp_path):
    rig = Rig(tmp_path)
    rig.scene.raw(rig.signal[:4000]).save(tmp_path / "in_raw.fif")
    (tmp_path / "c.toml").write_text(f"[input]\nsensors = 'in_raw.fif'\n{STREAMS}")
    checked = rtmeg("check", "c.toml", cwd=tmp_path, env=installed).stdout
    assert "line_length" in checked and "The config is valid" in checked
    assert "warning: The method 'lost' of the package damaged cannot be used" in checked
    result = rtmeg("process", "c.toml", "in_raw.fif", "--out", "out", cwd=tmp_path, env=installed)
    assert result.returncode == 0, result.stderr
    quiet, length = (
        mne.io.read_raw(tmp_path / f"out/{n}_raw.fif").get_data().T for n in ("quiet", "length")
    )
    assert centred(quiet[3000:]).std() < 0.1 * centred(rig.signal[3000:4000]).std()
    assert relative(length, line_length(quiet)) < 1e-5


@pytest.mark.slow
def test_installed_methods_work_in_the_api_and_the_dashboard(installed, tmp_path, visit):
    rig = Rig(tmp_path)
    with serving(tmp_path, rig.config(rest=STREAMS), env=installed) as service:
        source, client = rig.source(), service.client(["quiet", "length"])
        service.feed(source, rig.signal[:1000])
        out = collect(client, 1000, 2)
        assert relative(joined(out["length"]), line_length(joined(out["quiet"]))) < 1e-5
        streams = service.status()["streams"]
        assert streams["length"]["own_figures"] == {
            "highest": pytest.approx(out["length"][-1].data[-1].max())
        }
        assert (streams["quiet"]["rank"], streams["quiet"]["adaptive"]) == (143, True)
        service.post("streams/quiet/freeze")
        service.post("streams/quiet/operator/save", name="quiet")
        reply = service.http.patch("/v1/config", json={"streams": {"x": {"method": "lost"}}})
        assert "ModuleNotFoundError" in reply.json()["detail"]

        form = (page := visit(service.url)).locator("#settings")
        expect(page.get_by_role("group", name="length")).to_contain_text("highest")
        form.locator("summary").click()
        form.locator("[name=stream]").select_option(label="New stream…")
        form.locator("[name=kind]").select_option("line_length")
        form.get_by_label("Name").fill("more")
        form.locator("[data-key=window_s]").fill("0.2")
        press(form, "Apply")
        page.get_by_label("Feature stream").select_option("more")
        assert service.http.get("/v1/streams").json()["more"]["delay_s"] == 0.1
        source.send(rig.signal[1000:2000])
        described(page, "features", "MLC11")


def test_a_package_that_offers_nonsense_is_named_and_left_out(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    power = "rtmeg.features.power:METHOD"
    offer(tmp_path, "one", dssp=power, other=power, twice=power, plain="os:sep", **{"A-b": power})
    offer(tmp_path, "two", twice=power)
    methods, unusable = plugins.offered(["dssp"])
    words = {
        "dssp": "rtmeg has a method",
        "other": 'Literal["other"]',
        "twice": "both offer it",
        "plain": "is no rtmeg.stage.Method",
        "A-b": "small letters",
    }
    assert not methods and all(text in unusable[name] for name, text in words.items())


class Foreign(Stream):
    method: Literal["foreign"]


class Joining(Foreign):
    def joins(self):
        return ("low", "raw")


def running(monkeypatch, method, **sections):
    """An engine with a stream `x` of this method, below a filter and above another."""
    monkeypatch.setitem(METHODS, "foreign", method)
    low = {"method": "filter", "lowpass_hz": 40}
    config = parse_config(
        {"head": HEAD, "streams": {"low": low, "x": low, "below": low | {"from": "x"}}} | sections
    )
    config.streams["x"] = method.settings(method="foreign")
    return Engine(config, Sensors(simulated()[0].sensors.info), 1000)


def stage_with(fault, at=5):
    class Faulty(Stage):
        def __init__(self, settings, context):
            self.layout, self.calls = context.source, 0

        def process(self, block):
            self.calls += 1
            return fault(block) if self.calls == at else block

    return Method(Foreign, Faulty)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda block: 1 / 0, "test_plugins.py, line"),
        (lambda block: block.data, "gave ndarray, and not a SampleBlock"),
        (lambda block: block.carrying(block.data.T, block.flags), "the shape (151, 10)"),
        (lambda block: block.data.fill(np.nan) or block, "NaN or infinity"),
    ],
)
def test_a_stage_that_fails_flags_only_itself_and_what_reads_it(monkeypatch, fault, words):
    engine, signal = running(monkeypatch, stage_with(fault)), simulated()[1][:100]
    out = feed(Stepper(engine), given := signal.copy())
    assert out["x"].flagged("invalid").nonzero()[0].tolist() == list(range(40, 50))
    assert out["below"].flagged("invalid")[40] and not out["low"].flagged("invalid").any()
    np.testing.assert_array_equal(out["x"].data[40:51], signal[[39] * 10 + [50]])
    np.testing.assert_array_equal(given, signal)
    assert words in "".join(engine.warnings())


def test_a_stage_reads_several_streams_and_is_closed_once(monkeypatch):
    closed = []

    class Difference(Stage):
        def __init__(self, settings, context):
            self.columns = [context.source.channels.index(f"{s}.MLC11-606") for s in ("raw", "low")]
            self.layout = feature_layout(context.source, ["high"], ["T"])

        def process(self, block):
            return block.carrying(block.data[:, self.columns] @ [[1], [-1]], block.flags)

        def report(self):
            return Report(unknown=1)

        def close(self):
            closed.append(1)

    engine = running(monkeypatch, Method(Joining, Difference))
    out = feed(Stepper(engine), simulated()[1][:100])
    column = engine.sensors.names.index("MLC11-606")
    np.testing.assert_allclose(out["x"].data[:, 0], (out["raw"].data - out["low"].data)[:, column])
    assert "Its report failed" in engine.warnings()[0]
    engine.close()
    engine.close()
    assert closed == [1]


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        (lambda source: None, "must set self.layout"),
        (lambda source: feature_layout(source, ["a", "b"], [""]), "a unit for each channel"),
        (lambda source: source.no_such_thing, r"test_plugins.py, line \d+: AttributeError"),
    ],
)
def test_a_stage_that_cannot_be_built_is_refused_with_its_stream(monkeypatch, layout, words):
    class Odd(Stage):
        def __init__(self, settings, context):
            self.layout = layout(context.source)

        def process(self, block):
            return block

    with pytest.raises(RtmegError, match=f"streams.x: the method failed .*{words}"):
        running(monkeypatch, Method(Foreign, Odd))


def test_a_fitter_sees_the_good_channels_as_mne_and_numpy_do(monkeypatch):
    seen, (scene, signal) = [], simulated()

    class Matched(MatrixFitter):
        adaptive = True

        def __init__(self, settings, context):
            super().__init__(context, ["a"], "A*m")

        def matrix(self, now):
            seen.append(now)
            field = now.lead_field("a").mean(1)[:, 1]
            return field[None] / (field @ field) if now.count < 2000 else field

    region = sphere([-0.04, 0, 0.04], 0.1)
    engine = running(
        monkeypatch,
        matrix_method(Foreign, Matched),
        regions={"a": region},
        input={"bads": ["MLC11"]},
    )
    out, last = feed(Stepper(engine), signal[:3000]), seen[-1]
    good = np.array(scene.sensors.names) != "MLC11-606"
    assert last.info.ch_names == list(np.array(scene.sensors.names)[good]) and last.rank == 150
    assert relative(last.covariance, np.cov(signal[: last.count, good].T, bias=True)) < 1e-9
    lead = forward(scene.sensors.info, [np.divide(region["center_mm"], 1e3)])["sol"]["data"][good]
    assert relative(last.lead_field("a").mean(1), lead) < 1e-3
    assert (
        relative(
            centred(out["x"].data[1500:, 0]),
            centred(signal[1500:3000, good] @ lead[:, 1]) / (lead[:, 1] @ lead[:, 1]),
        )
        < 1e-2
    )
    assert out["x"].flagged("warming_up")[0] and not out["x"].flagged("warming_up")[-1]
    assert "keeps its last operator" in (warning := engine.warnings()[0]) and "(1, 150)" in warning
