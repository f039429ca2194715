import json

import pytest

from rtmeg import RtmegError
from rtmeg.config.loading import load_config, parse_config, patch_config

TEXT = """# Größe
[input]
lsl = "Neuromag"
sensors = "sub/raw.fif"
[regions.Left]
center_mm = [-50.5, 10, 60]
radius_mm = 10
[streams.rois]
method = "nulling"
regions = ["Left"]
"""


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" = ", "\xa0= ").encode(),
        TEXT.replace("method", "Method")
        .replace("nulling", "NULLING")
        .replace("[input", "[Input")
        .encode(),
        TEXT.replace('["Left"]', '"Left"').encode(),
    ],
)
def test_configs_as_people_save_them(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content)
    config = load_config(tmp_path / "a.toml")
    assert config.input.sensors == tmp_path / "sub" / "raw.fif"
    assert config.regions["Left"].center_mm == (-50.5, 10, 60)
    assert (config.streams["rois"].method, config.streams["rois"].regions) == ("nulling", ("Left",))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius_mm", "radius", "regions.Left.radius: unknown key. Did you mean 'radius_mm'"),
        ("[input]", "[imput]", "imput: unknown key. Did you mean 'input'"),
        ('"nulling"', '"nuling"', "streams.rois.method: unknown method .* 'nulling'"),
        ('method = "nulling"', "", "streams.rois.method: is required"),
        ('["Left"]', '["left"]', "streams.rois.regions: there is no region 'left'"),
        ('["Left"]', '["Left"]\nfrom = "rois"', r"streams.rois.from: .* cycle \(rois -> rois\)"),
        ('["Left"]', '["Left"]\nfrom = "clean"', "streams.rois.from: there is no stream 'clean'"),
        ('["Left"]', '["Left"]\nalpha = 2', "streams.rois.alpha: .*less than 1; or .*'sir'"),
        ("-50.5", "-50,5", "regions.Left.center_mm: .*at most 3"),
        ("[-50.5, 10, 60]", "[-0.05, 0.01, 0.06]", "regions.Left.center_mm: looks like metres"),
        ("-50.5, ", "", "regions.Left.center_mm: has too few numbers"),
        ("radius_mm = 10", "radius_mm = 1,5", "not valid TOML.*line 7.*decimals take a point"),
        ("radius_mm = 10", "radius_mm = nan", "regions.Left.radius_mm"),
        ("sub/raw", "C:\\Users\\raw", "forward slashes"),
        ("streams.rois", "streams.meta", "streams.meta: this name is reserved"),
        ("streams.rois", 'streams."../x"', "use letters, digits"),
        ("[input]", "[refit]\nwindow_s = 9999\n[input]", "refit.window_s: .*600"),
    ],
)
def test_mistakes_name_the_key(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(RtmegError, match=message):
        load_config(tmp_path / "a.toml")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("Neuromag", "Müller").encode("cp1252"))
    with pytest.raises(RtmegError, match="Save it as UTF-8"):
        load_config(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("section", "entry", "count"),
    [("streams", {"method": "sss"}, 33), ("regions", {"center_mm": [0, 0, 0], "radius_mm": 1}, 65)],
)
def test_counts_are_limited(section, entry, count):
    with pytest.raises(RtmegError, match=f"{section}: .*at most {count - 1}"):
        parse_config({section: {f"n{i}": entry for i in range(count)}})


def test_the_paper_preset_comes_and_goes_whole(tmp_path):
    live = parse_config({"streams": {"a": {"method": "dssp"}}}, tmp_path)
    paper = patch_config(live, {"streams": {"a": {"preset": "paper"}}}, tmp_path)
    it = paper.streams["a"]
    assert (it.form, it.inside_components, it.outside_components, it.threshold) == (
        "inside",
        20,
        20,
        0.99,
    )
    assert not (it.guard or it.memory_s or it.onset or it.smoothing)
    back = patch_config(paper, {"streams": {"a": {"preset": None}}}, tmp_path)
    assert back.model_dump() == live.model_dump()


def test_a_patch_merges_removes_and_changes_methods(tmp_path):
    (tmp_path / "a.toml").write_text(TEXT + "components = 3\n[streams.b]\nmethod = 'sss'", "utf-8")
    config = patch_config(
        load_config(tmp_path / "a.toml"),
        {"streams": {"b": None, "rois": {"method": "lcmv"}}},
        tmp_path,
    )
    assert list(config.streams) == ["rois"]
    assert config.streams["rois"].regions == ("Left",)
    whole = json.loads(config.model_dump_json(by_alias=True))
    assert patch_config(config, whole, tmp_path).model_dump() == config.model_dump()
