"""What an operator carries from one run to the next."""

import json
import tomllib

import numpy as np
import pytest

from harness.live import Process, collect, connected, joined, rtmeg
from rtmeg.config.loading import as_json, load_config, parse_config, patch_config
from rtmeg.config.saving import updated_text
from tests.conftest import ROOT
from tests.scenes import centred, relative
from tests.study.service import warmed

TEXT = """# Our study
regions = { a = { center_mm = [-40, 0, 80], radius_mm = 10 } }  # from the MRI

[Input]
LSL = "scanner"  # ask the engineer

[streams.clean]
method = "dssp"
threshold = 0.6  # tried in May

# The feedback
[streams.rois]
method = "nulling"
regions = ["a"]
"""


@pytest.mark.parametrize(
    "patch",
    [
        {"input": {"lsl": "other", "bads": ["A"]}, "head": {"noise_cov": "sub/n-cov.fif"}},
        {"regions": {"a": {"radius_mm": 12.5}, "A": {"mni_mm": [1, 2, 3], "radius_mm": 5}}},
        {"streams": {"clean": {"threshold": 0.7}, "x.y": {"method": "sss", "from": "clean"}}},
        {"streams": {"clean": {"method": "ssp"}, "rois": None}},
        {
            "streams": {"r": {"method": "reward", "from": "rois"}},
            "protocol": {
                "feedback": "r",
                "blocks": [{"repeat": 2, "blocks": [{"kind": "rest", "duration_s": 1}]}],
            },
        },
    ],
)
def test_a_saved_config_is_the_running_one_with_its_comments(patch, tmp_path):
    first = parse_config(tomllib.loads(TEXT), tmp_path)
    assert updated_text(TEXT, first, first, tmp_path) == TEXT
    text = updated_text(TEXT, first, now := patch_config(first, patch, tmp_path), tmp_path)
    assert parse_config(tomllib.loads(text), tmp_path) == now and str(tmp_path) not in text
    assert all(comment in text for comment in ("Our study", "from the MRI", "ask the engineer"))
    assert ("tried in May" in text) == ("threshold" in text)


@pytest.mark.slow
def test_settings_operators_and_the_baseline_carry_over_and_others_warn(tmp_path):
    with warmed(tmp_path) as service:
        service.patch(streams={"reward": {"dwell_s": 0.2}})
        service.post("streams/alpha/baseline/start")
        service.send(2000)
        assert (
            "Freeze it first"
            in service.http.post("/v1/streams/roi/operator/save", json={"name": "r"}).text
        )
        for name in ("roi", "alpha"):
            service.post(f"streams/{name}/freeze")
            service.post(f"streams/{name}/operator/save", name=name)
        service.post("streams/alpha/baseline/stop")
        service.post("streams/alpha/baseline/save", name="rest")
        saved = service.post("config/save", name="tuned")["path"]
        assert service.http.post("/v1/config/save", json={"name": "tuned"}).status_code == 409
        assert as_json(load_config(tmp_path / saved)) == service.http.get("/v1/config").json()
        assert "# the person's own" in (tmp_path / saved).read_text()
        assert not [each for each in service.status()["warnings"] if "baseline" in each]

    stored = json.loads((path := tmp_path / "recordings" / "rest.json").read_text())
    with warmed(tmp_path, seed=1) as service:
        service.post("streams/alpha/baseline/load", name="rest")
        for name in ("roi", "alpha"):
            assert service.post(f"streams/{name}/operator/load", name=name)["frozen"]
        assert not [each for each in service.status()["warnings"] if "was taken" in each]
        client = service.client(["raw", "roi"])
        service.send(500)
        blocks = collect(client, 500, 2)
        with np.load(tmp_path / "recordings" / "roi.npz") as arrays:
            expected = joined(blocks["raw"])[100:] @ arrays["matrix"].T
        assert relative(centred(joined(blocks["roi"])[100:]), centred(expected)) < 1e-4
        wrong = service.http.post("/v1/streams/roi/operator/load", json={"name": "alpha"})
        assert "does not suit" in wrong.text

        theirs = {"head_shape": "other", "date": "2020-01-02T12:00:00Z", "operator": [[1.0] * 151]}
        path.with_name("other.json").write_text(
            json.dumps(stored | {"provenance": stored["provenance"] | theirs})
        )
        service.post("streams/alpha/baseline/load", name="other")
        for words in ("perhaps from another person", "on 2020-01-0", "with another beamformer"):
            service.warned(words)

        moved = {"regions": {"b": {"center_mm": [41, 0, 80]}}}
        asked = service.http.patch("/v1/config?discard=false", json=moved)
        assert (asked.status_code, asked.json()["field"]) == (409, "discard")
        assert service.status()["streams"]["alpha"]["baseline"] == "ready"
        service.patch(**moved)
        service.warned("discards the baseline of 'alpha'")
        service.post("streams/alpha/baseline/load", name="rest")
        service.warned("with b elsewhere")
        service.patch(input={"bads": service.names[:1]})
        reply = service.http.post("/v1/streams/roi/operator/load", json={"name": "roi"})
        assert "reads the bad channels" in reply.text


@pytest.mark.slow
def test_a_set_up_runs_by_its_name_from_anywhere_and_is_copied_out(tmp_path):
    before = sorted((ROOT / "services" / "bci").iterdir())
    with connected(Process("demo", "bci", "--no-browser", "--no-client", cwd=tmp_path)) as demo:
        status = demo.until(lambda status: status["recording"]["samples"])
    assert status["recording"]["path"].startswith(str(tmp_path / "recordings"))
    assert sorted((ROOT / "services" / "bci").iterdir()) == before
    assert "Did you mean 'neurofeedback'" in rtmeg("demo", "neurofeedbak", cwd=tmp_path).stderr
    assert not rtmeg("init", "--setup", "neurofeedback", cwd=tmp_path).returncode
    assert load_config(tmp_path / "neurofeedback" / "service.toml").protocol
    assert "exists" in rtmeg("init", "--setup", "neurofeedback", cwd=tmp_path).stderr
