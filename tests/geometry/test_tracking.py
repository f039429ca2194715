"""Head positions from coils, channels and files, against MNE and a known truth."""

import mne
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import RtmegError, offline
from rtmeg.config.loading import parse_config
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.core.engine.engine import Engine
from rtmeg.core.engine.stepper import Stepper
from rtmeg.geometry.pose import pose_of, read_positions, row_of, shift
from rtmeg.geometry.tracking.coil_filter import CoilFilter
from rtmeg.simulation import interference
from rtmeg.simulation.movement import COIL_HZ, COILS, moving
from rtmeg.simulation.scene import LEAD, ORIGIN, helmet
from tests.moving import CHPI, POSITION, sinking
from tests.scenes import DSSP, HEAD, centred, engine_for, feed

STREAMS = {"head": POSITION}
AT_REST = [*range(500, 4000, 250), *range(5400, 8000, 250)]
CTF = "ctf/testdata_ctf_short_discontinuous.ds"


def located(raw, **head):
    return offline.process(raw, {"head": head, "streams": STREAMS})["head"]


def apart_mm(first, second):
    return 1e3 * shift(pose_of(first), pose_of(second), ORIGIN)


def artemis(data):
    folder = data / "artemis"
    shape = folder / "Phantom_040417_dig.pos"
    return mne.io.read_raw_artemis123(next(folder.glob("*.bin")), True, pos_fname=shape)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_coils_give_the_position_that_mne_fits(data):
    raw = artemis(data)
    theirs = raw.copy()
    with theirs.info._unlock():  # the reader also lists the fitted coils, in the device frame
        theirs.info["dig"] = [p for p in raw.info["dig"] if p["coord_frame"] == 4]
    amplitudes = mne.chpi.compute_chpi_amplitudes(theirs, 0.2, 0.2)
    places = mne.chpi.compute_chpi_locs(theirs.info, amplitudes)
    expected = mne.chpi.compute_head_pos(theirs.info, places, dist_limit=0.01)
    # Start 8 mm off, or a fit that did nothing would agree too.
    raw.info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", raw.info["dev_head_t"]["trans"].copy()
    )
    raw.info["dev_head_t"]["trans"][:3, 3] += [0.005, -0.005, 0.004]
    found = located(raw, tracking="chpi")
    assert found.ch_names[9:] == ["coil1", "coil2", "coil3", "coil4"]
    ours = found.get_data().T
    errors = [apart_mm(row, expected[-1, 1:]) for row in ours[400::100]]
    print(f"Figures: Artemis, at most {max(errors):.2f} mm from MNE's")
    assert apart_mm(ours[0], expected[-1, 1:]) > 7
    assert max(errors) < 1
    assert (ours[-1, 9:12] > 0.98).all() and ours[-1, 12] < 0.5  # the fourth was not driven


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_hlc_channels_give_the_positions_that_mne_does(data):
    raw = mne.io.read_raw_ctf(data / CTF)
    expected = mne.chpi.compute_head_pos(raw.info, mne.chpi.extract_chpi_locs_ctf(raw))
    ours = located(raw, tracking="hlc").get_data().T
    errors = [
        apart_mm(ours[i], expected[np.searchsorted(expected[:, 0], i / 1200 - 0.1) - 1, 1:])
        for i in (400, 800, 1100, 1600, 2000, 2399)
    ]
    print(f"Figures: CTF, at most {max(errors):.2f} mm from MNE's")
    assert max(errors) < 0.1 < 0.3 < apart_mm(ours[400], ours[-1])


@pytest.mark.parametrize("system", ["neuromag", "ctf151"])
def test_coils_are_followed_through_a_stimulator_and_a_room(system):
    head = sinking(system)
    metal = interference.joined(
        interference.room(head.scene),
        interference.generator(head.scene),
        interference.stimulation(head.scene, 90, 30, LEAD),
    )
    out = feed(head.stepper(STREAMS), head.signal + head.coils() + interference.signal(metal))
    assert head.errors_mm(out["head"].data, AT_REST).max() < 0.5
    assert head.errors_mm(out["head"].data, range(4000, 5400, 50)).max() < 4
    for name in ("raw", "head"):
        flagged = out[name].flagged("head_moved")
        assert flagged[4400:5100].all() and not flagged[:4000].any() and not flagged[6000:].any()


@pytest.mark.parametrize("fault", ["silent", "slipped"])
def test_three_coils_suffice(fault):
    head = sinking("neuromag")
    waves, fields = head.movement.coils()
    late = head.scene.times > 2
    signal = head.signal + head.coils(1 - np.outer(late, [0, 1, 0, 0]))
    if fault == "slipped":
        slipped = head.movement.fields(lambda s: s.magnet(COILS[1] + [0, 0.012, 0], COILS[1])[None])
        slipped *= head.scene.size(fields[0, 1]) / head.scene.size(slipped[0])
        signal += moving(waves[:, [1]] * late[:, None], slipped, head.shares)
    out = feed(stepper := head.stepper(STREAMS), signal)["head"]
    assert head.errors_mm(out.data, [i for i in AT_REST if not 2000 <= i < 2400]).max() < 0.7
    assert not out.flagged("head_moved")[6000:].any()
    assert any("coil 2" in warning for warning in stepper.engine.warnings())


def test_without_coils_the_last_position_stays_and_they_are_found_again_elsewhere():
    head = sinking()
    signal = head.signal + head.coils() * (abs(head.scene.times - 4.5) > 1.5)[:, None]
    stepper = head.stepper(STREAMS)
    out = feed(stepper, signal[:6000])["head"]
    assert out.flagged("head_moved")[3400:].all()
    assert not np.ptp(out.data[3400:, :6], axis=0).any() and not out.data[3400:, 6].any()
    assert head.errors_mm(out.data, [3500]) < 1
    assert "no coil's signal is in the data" in stepper.engine.warnings()[0]
    out = feed(stepper, signal[6000:])["head"]
    assert apart_mm(out.data[500], row_of(head.movement.pose(1))) < 0.5
    assert not out.flagged("head_moved")[1200:].any()


def test_coils_above_the_low_pass_are_named_and_followed_while_they_can_be():
    head = sinking()
    signal = (head.signal + head.coils())[:1500]

    def tracked(lowpass, floor=0):
        raw = head.scene.raw(signal).filter(None, lowpass)
        stepper = Stepper(engine_for(raw.info, STREAMS, head=CHPI))
        noise = floor * head.scene.noise()[:1500]  # as a converter adds it after the filter
        out = feed(stepper, raw.get_data().T + noise)["head"]
        return out, " ".join(stepper.engine.warnings())

    assert "low-pass" not in tracked(330)[1]
    out, warnings = tracked(310)
    assert "send at 314, 321 Hz, above the low-pass of 310 Hz" in warnings
    assert out.data[1000, 6] > 0.98 and head.errors_mm(out.data, [1000]) < 0.5
    out, warnings = tracked(100, floor=1)
    assert "the low-pass of 100 Hz has removed them" in warnings
    assert out.flagged("head_moved")[1000:].all()


def test_faulty_channels_spoil_neither_the_fit_nor_the_filter():
    head = sinking()
    signal = head.signal + head.coils()
    signal[1500:, 3], signal[1700:, 40], signal[2000:, 90] = np.nan, 0, signal[2000:, 90] + 1e-9
    signal[3000:3020], signal[3500:3520] = np.nan, 0
    out = feed(stepper := head.stepper(STREAMS | {"clean": DSSP}), signal)
    assert head.errors_mm(out["head"].data, AT_REST).max() < 0.7
    assert np.isfinite(out["raw"].data).all() and np.isfinite(out["clean"].data).all()
    assert out["clean"].flagged("invalid")[[3000, 3510]].all()
    names = head.scene.sensors.names
    assert stepper.engine.bad_channels() == {names[3]: "not finite", names[40]: "flat or saturated"}


@pytest.mark.parametrize("on_s", [0, 2.5])
def test_the_coils_leave_the_streams_and_are_no_onset(on_s):
    head = sinking()
    signal = head.signal + head.coils() * (head.scene.times >= on_s)[:, None]
    out = feed(stepper := head.stepper({"clean": DSSP}), signal)
    np.testing.assert_array_equal(out["raw"].data, signal)
    clean, settled = out["clean"], ~out["clean"].flagged("warming_up")
    assert settled[3400:].all()
    assert not clean.flagged("interference_onset").any()
    assert not stepper.engine.report("clean")["rank_removed"]
    error = np.sqrt(np.mean(((clean.data - head.signal) / head.scene.unit) ** 2, axis=1))
    assert error[settled].max() < 1  # the coils give 40
    low = scipy.signal.butter(4, 100, fs=1000, output="sos")  # the notches also take their noise
    error = scipy.signal.sosfilt(low, clean.data - head.signal, axis=0)
    assert head.scene.size(centred(error[6000:])) < 0.1


def test_a_stimulator_is_still_an_onset_beside_the_coils():
    head = sinking()
    signal = head.signal + head.coils() + head.scene.pulses(60, (3, 8))
    out = feed(head.stepper({"clean": DSSP}), signal[:4000])["clean"]
    assert out.flagged("interference_onset")[3000] and not out.flagged("warming_up")[2500:].any()


@given(st.sets(st.integers(1, 299), max_size=40))
def test_the_filter_gives_the_same_however_blocks_are_cut(cuts):
    signal = 1e-12 * np.random.default_rng(0).standard_normal((300, 5))

    def filtered(parts):
        notches = CoilFilter(COIL_HZ, 1000, np.ones(5))
        return np.vstack([notches(SampleBlock(x, np.zeros(len(x)))).data for x in parts])

    np.testing.assert_allclose(
        filtered(np.split(signal, sorted(cuts))), filtered([signal]), atol=1e-24
    )


def test_a_gap_is_not_taken_for_a_movement():
    head, flags = sinking(), set()
    signal, stepper = head.signal + head.coils(), head.stepper({"clean": DSSP})
    for start in [*range(0, 2500, 10), *range(2537, 3900, 10)]:
        block = SampleBlock(
            signal[start : start + 10], np.zeros(10), frozenset([GAP] * (start == 2537))
        )
        flags |= stepper.step(block)["clean"].flags
    assert flags == {"gap", "warming_up"}


def test_a_real_pos_file_is_read_as_mne_does_on_the_recordings_clock(data):
    path = data / "positions" / "test_move_anon_raw.pos"
    rows = mne.chpi.read_head_pos(path)
    np.testing.assert_array_equal(read_positions(path, ""), rows)
    info = helmet()
    info["dev_head_t"]["trans"] = pose_of(rows[0, 1:])
    noise = 1e-13 * np.random.default_rng(0).standard_normal((306, 7500))
    raw = mne.io.RawArray(noise, info, first_samp=9000)
    ours = located(raw, tracking="file", positions=path, **HEAD).get_data().T
    for time in (9.5, 12.5, 15.7, 16.4):
        expected = rows[np.searchsorted(rows[:, 0], time) - 1, 1:8]
        np.testing.assert_allclose(ours[round(1000 * (time - 9)), :7], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[:15], "no position for this time"),
        (lambda rows: np.vstack([rows[:15], rows[15:] * [1, np.nan, *[1] * 8]]), "not finite"),
        (lambda rows: np.vstack([rows[:15], rows[15:] * [1, 1, 1, 1, *[1e3] * 6]]), "in metres"),
    ],
)
def test_a_position_that_cannot_be_used_is_flagged_and_the_last_stays(spoil, message, tmp_path):
    head = sinking()
    stepper = head.stepper(STREAMS, head.tracked_by_file(tmp_path, spoil(head.rows())))
    out = feed(stepper, head.signal[:5000])["head"]
    assert out.flagged("head_moved")[4600:].all() and not out.flagged("head_moved")[:1400].any()
    assert apart_mm(out.data[-1], head.rows()[0, 1:]) < 0.05
    assert message in stepper.engine.warnings()[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pos_files_as_editors_save_them(data, tmp_path, encoding):
    path = data / "positions" / "testdata_ctf_mc.pos"
    (tmp_path / "saved.pos").write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(
        read_positions(tmp_path / "saved.pos", ""), np.loadtxt(path, skiprows=1)
    )


def test_what_cannot_be_tracked_is_refused_with_its_cause(data, sample):
    shape = data / "artemis" / "Phantom_040417_dig.pos"
    for head, message in [
        ({"tracking": "chpi"}, "head.tracking: the sensors name no head position coils"),
        ({"tracking": "hlc"}, "head.tracking: the recording has no channels HLC"),
        ({"tracking": "file"}, "head.positions: is needed"),
        ({"tracking": "file", "positions": shape}, "head.positions: .* not a head shape"),
        ({"tracking": "file", "positions": "gone.pos"}, "head.positions: cannot read"),
        ({"tracking": "lsl", "positions": "hpi"}, "head.positions: .* no positions from 'hpi'"),
        (
            {"reference": data / "kit" / "nyu" / "test_5s.sqd"},
            "head.reference: .* no head position",
        ),
    ]:
        with pytest.raises(RtmegError, match=message):
            located(sample, **head)
    with pytest.raises(RtmegError, match="a coil sends at 321 Hz, which a rate of 600"):
        Engine(parse_config({"head": CHPI}), sinking().scene.sensors, 600)
    with pytest.raises(RtmegError, match="cannot follow a moving head"):
        offline.fit(sample, "sss", head={"tracking": "chpi"})
