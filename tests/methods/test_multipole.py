"""SSS and its relatives against MaxFilter, MNE and the thesis."""

import mne
import numpy as np
import pytest

from rtmeg import RtmegError, offline
from rtmeg.methods.sss import reweighting
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from tests.scenes import HEAD, relative, run, vendor_recording

DEVICE = {"origin_mm": [0, 13, -6]}


def agreement(actual, expected):
    """The median over the channels of signal over difference."""
    return np.median(np.linalg.norm(expected, axis=1) / np.linalg.norm(actual - expected, axis=1))


def read(folder, name):
    path = folder / "neuromag" / "erm_maxfilter" / f"test_move_anon_erm_{name}.fif"
    return mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True).pick("meg")


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("devOrigin", {}),
        ("crossTalk", {"cross_talk": "ct_sparse.fif"}),
        ("fineCal", {"calibration": "sss_cal_3053.dat"}),
    ],
)
def test_sss_matches_maxfilter_as_closely_as_mne_does(data, name, files):
    raw, vendor = read(data, "raw"), read(data, f"{name}_raw_sss").get_data()
    files = {key: data / "neuromag" / "erm_maxfilter" / file for key, file in files.items()}
    theirs = mne.preprocessing.maxwell_filter(
        raw, (0, 0.013, -0.006), coord_frame="meg", regularize=None, **files
    ).get_data()
    config = {"head": DEVICE, "streams": {"out": {"method": "sss", **files}}}
    ours = offline.process(raw, config)["out"].get_data()
    assert agreement(ours, theirs) > 1e5
    assert agreement(ours, vendor) > 0.999 * agreement(theirs, vendor) > 100


@pytest.mark.parametrize("corrected", [False, True])
def test_tsss_matches_mne_and_maxfilter(data, corrected):
    raw = read(data, "raw")
    folder = data / "neuromag" / "erm_maxfilter"
    files = {"cross_talk": folder / "ct_sparse.fif", "calibration": folder / "sss_cal_3053.dat"}
    files = files if corrected else {}
    theirs = mne.preprocessing.maxwell_filter(
        raw,
        (0, 0.013, -0.006),
        coord_frame="meg",
        regularize=None,
        st_duration=raw.times[-1] + 1 / 1200,
        st_overlap=False,
        **files,
    ).get_data()
    ours = offline.apply(
        raw, "tsss", head=DEVICE, center=False, regularize=False, **files
    ).get_data()
    assert agreement(ours, theirs) > 1e3
    if not corrected:
        vendor = read(data, "st1_raw_sss").get_data()
        assert agreement(ours, vendor) > 0.99 * agreement(theirs, vendor) > 100


def test_causal_tsss_removes_what_sss_cannot():
    scene = Scene(helmet(), 5, seed=1)
    truth = scene.background() + scene.noise()
    streams = {"sss": {"method": "sss"}, "tsss": {"method": "tsss"}}
    clean = run(scene.sensors.info, truth, streams)[0]["sss"].data
    out, _ = run(scene.sensors.info, truth + scene.pulses(90, (0, 5)), streams)
    plain, temporal = (scene.size((out[name].data - clean)[3000:]) for name in streams)
    assert temporal < 0.05 * plain
    assert out["tsss"].flagged("warming_up")[:900].all()


@pytest.mark.parametrize("regularize", [False, True])
def test_sss_rebuilds_bad_channels_like_mne(sample, regularize):
    theirs = mne.preprocessing.maxwell_filter(sample, regularize="in" if regularize else None)
    ours = offline.apply(sample, "sss", regularize=regularize)
    assert agreement(ours.get_data("meg"), theirs.get_data("meg")) > 1e4
    assert ours.info["bads"] == ["EEG 053"]


def test_sss_keeps_compensated_brain_fields_on_ctf(data):
    raw = vendor_recording(data, "ctf")[1]
    scene = Scene(raw.info, 1, gain_error=0)
    field = scene.dipoles([[0.03, 0.01, 0.04]], [[0, 1, 0]])[0]
    assert relative(offline.fit(raw, "sss", head=HEAD).matrix @ field, field) < 0.05


def thesis_weights(r, big_r):
    """Equation 3.43."""
    each = [
        (2 * n + 3)
        / 3
        * (big_r**3 - r**3)
        * r ** (2 * n)
        / (big_r ** (2 * n + 3) - r ** (2 * n + 3))
        for n in range(1, 9)
    ]
    return np.repeat(each, 2 * np.arange(1, 9) + 1)


@pytest.fixture(scope="module")
def noisy():
    scene = Scene(helmet(), 0.5, seed=2)
    return scene.raw(scene.background() + scene.noise())


@pytest.mark.parametrize(("part", "power"), [("deep", 1), ("superficial", -1)])
def test_exsss_equals_equations_3_43_to_3_45(noisy, part, power):
    basis, inverse, _, count = mne.preprocessing.compute_maxwell_basis(
        noisy.info, ORIGIN, regularize=None
    )
    expected = (
        basis[:, :count] * thesis_weights(6, 11) ** power @ inverse[:count] @ noisy.get_data()
    )
    ours = offline.apply(noisy, "exsss", head=HEAD, radius_mm=60, outer_radius_mm=110, part=part)
    assert relative(ours.get_data(), expected) < 1e-6


def test_genexsss_equals_equations_3_49_and_3_52(noisy):
    centre, scale = (
        ORIGIN + np.array([0.01, 0.03, 0.02]),
        np.where(np.array(noisy.get_channel_types()) == "mag", 100, 1)[:, None],
    )
    inner = scale * mne.preprocessing.maxwell_filter(noisy, ORIGIN, regularize=None).get_data()
    moved = (
        scale
        * mne.preprocessing.compute_maxwell_basis(
            noisy.info, centre, ext_order=0, regularize=None, bad_condition="ignore"
        )[0]
    )
    moved /= np.linalg.norm(moved, axis=0)
    filtered = (
        moved
        * thesis_weights(25, 110 + 1e3 * np.linalg.norm(centre - ORIGIN))
        @ np.linalg.pinv(moved)
        @ inner
    )
    d = np.linalg.eigh(inner @ inner.T)[1][:, -2:]
    keys = {"head": HEAD, "center_mm": centre * 1e3, "radius_mm": 25, "outer_radius_mm": 110}
    assert relative(scale * offline.apply(noisy, "genexsss", **keys).get_data(), filtered) < 1e-5
    projected = offline.apply(noisy, "genexsss", data_components=2, center=False, **keys)
    assert relative(scale * projected.get_data(), d @ d.T @ filtered) < 1e-5


def test_genexsss_warns_far_from_the_origin(noisy):
    near, far = (
        offline.fit(noisy, "genexsss", head=HEAD, center_mm=[x, 0, 40], radius_mm=20).report
        for x in (10, 80)
    )
    assert not near["warnings"]
    assert "ill conditioned" in far["warnings"][0]


def test_the_sharp_cut_keeps_whole_degrees_from_one_end(noisy):
    deep, shallow = reweighting.sharp_weights(8, 0.3), reweighting.sharp_weights(8, 0.3, deep=False)
    assert deep.tolist() == [1] * 15 + [0] * 65
    assert shallow.tolist() == [0] * 48 + [1] * 32
    fitted = offline.fit(
        noisy, "exsss", head=HEAD, radius_mm=33, outer_radius_mm=110, weights="sharp"
    )
    assert fitted.rank == np.linalg.matrix_rank(fitted.matrix, rtol=1e-9) == 15


def test_normalised_weights_peak_at_one(noisy):
    fitted = offline.fit(
        noisy, "exsss", head=HEAD, radius_mm=20, part="superficial", normalize=True
    )
    assert max(fitted.report["degree_gains"]) == 1


def test_dssp_is_refused_after_sss(noisy, data):
    with pytest.raises(RtmegError, match=r"streams.b.from: .* Put dssp first"):
        offline.process(
            noisy, {"streams": {"a": {"method": "sss"}, "b": {"method": "dssp", "from": "a"}}}
        )
    with pytest.raises(RtmegError, match="Use the unfiltered recording"):
        offline.dssp(read(data, "devOrigin_raw_sss"))
