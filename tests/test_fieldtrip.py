"""The FieldTrip buffer: real recordings through it, and what goes wrong with one."""

import contextlib
import importlib.util
import runpy
import struct
import tomllib
from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.live import Process, collect, joined, rtmeg, serving, until
from rtmeg import RtmegError, clock
from rtmeg.config import parse_config
from rtmeg.fieldtrip import protocol
from rtmeg.fieldtrip.bridges import NeuromagBridge, bridge_for
from rtmeg.fieldtrip.ctf import Res4
from rtmeg.fieldtrip.header import channels_of
from rtmeg.fieldtrip.neuromag import read_chunks, write_chunks
from rtmeg.fieldtrip.protocol import BufferHeader, Event
from rtmeg.fieldtrip.server import BufferServer
from rtmeg.flow.description import Description
from rtmeg.flow.rate import rate_warning
from rtmeg.geometry.sensors import Sensors
from rtmeg.inputs.arrivals import ArrivalClock
from rtmeg.inputs.gaps import GapFinder
from rtmeg.settings.address import host_and_port
from tests.conftest import missing
from tests.rig import simulated

CTF = "ctf/testdata_ctf_short_discontinuous.ds"
NEUROMAG = "neuromag/sample/sample_audvis_2s_raw.fif"
EMPTY_ROOM = "neuromag/erm_maxfilter/test_move_anon_erm_raw.fif"
FLOAT, INTEGER = protocol.TYPES.index("f4"), protocol.TYPES.index("i4")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def replaying(stack, path, *options):
    process = stack.enter_context(Process("replay", path, "--fieldtrip", 0, *options))
    return process, int(process.expect(r"127\.0\.0\.1:(\d+)")[1])


def res4_of(data):
    return next((data / CTF).glob("*.res4")).read_bytes()


def names_chunk(names):
    return {protocol.NAMES: b"".join(name.encode() + b"\0" for name in names)}


@pytest.mark.parametrize("name", [CTF, NEUROMAG])
@pytest.mark.slow
def test_a_real_recording_arrives_once_and_at_its_scale(data, name, tmp_path, stack):
    raw = mne.io.read_raw(data / name)
    _, port = replaying(stack, data / name, "--wait")
    made = rtmeg("init", f"127.0.0.1:{port}", "--out", tmp_path / "new.toml")
    config = tomllib.loads((tmp_path / "new.toml").read_text())
    assert config["input"]["fieldtrip"] == f"127.0.0.1:{port}", made.stderr
    assert config["head"].get("tracking") == ("hlc" if name == CTF else None)
    assert "is valid" in rtmeg("check", tmp_path / "new.toml").stdout

    text = (tmp_path / "new.toml").read_text().replace("start = false", "start = true")
    text = text.replace(":5556", ":*").replace("port = 8750", "port = 0")
    service = stack.enter_context(serving(tmp_path, text, ""))
    status = service.until(lambda status: status["input"]["processed"] == raw.n_times)
    assert (status["input"]["dropped"], status["input"]["missing"]) == (0, 0)
    path = service.post("recording/stop")["path"]
    assert not rtmeg("export", path, "--out", tmp_path / "out").returncode
    back = mne.io.read_raw_fif(tmp_path / "out" / "input_raw.fif")
    for kinds in ({"meg": True, "ref_meg": False}, {"ref_meg": True}, {"stim": True}):
        picks = [mne.pick_types(each.info, exclude=[], **kinds) for each in (back, raw)]
        if len(picks[1]):
            np.testing.assert_allclose(back.get_data(picks[0]), raw.get_data(picks[1]), rtol=1e-6)
    assert back.compensation_grade == raw.compensation_grade
    assert mne.io.read_raw_fif(tmp_path / "out" / "rois_raw.fif").n_times == raw.n_times
    if name == CTF:
        position = status["head"]["position"][3:]
        np.testing.assert_allclose(
            back.info["dev_head_t"]["trans"], raw.info["dev_head_t"]["trans"], atol=0.02
        )
        assert config["regions"]["left"]["center_mm"] == [-45, 0, 75]
        np.testing.assert_allclose(position, raw.info["dev_head_t"]["trans"][:3, 3], atol=0.003)
    else:
        np.testing.assert_allclose(
            Sensors(back.info).positions, Sensors(raw.info).positions, atol=1e-6
        )


@pytest.mark.parametrize("name", [CTF, NEUROMAG])
def test_the_client_of_mne_realtime_reads_the_replay(data, name, stack):
    if not (spec := importlib.util.find_spec("mne_realtime")):
        missing("mne-realtime is not installed")
    # Its package imports parts of MNE that are gone, but this file stands alone.
    module = runpy.run_path(f"{spec.submodule_search_locations[0]}/externals/FieldTrip.py")
    raw, client = mne.io.read_raw(data / name), module["Client"]()
    client.connect("127.0.0.1", replaying(stack, data / name, "--wait", "--loop")[1])
    stack.callback(client.disconnect)
    header = client.getHeader()
    assert (header.nChannels, header.fSample) == (raw.info["nchan"], raw.info["sfreq"])
    assert header.labels == [each.split("-")[0] for each in raw.ch_names]
    assert set(header.chunks) == ({1, 7} if name == CTF else {1, 8, 9, 10})
    count = client.wait(250, protocol.NEVER, 20_000)[0]
    assert count > 250 and client.wait(0, 0, 0)[0] >= count
    steps = np.array([each["cal"] for each in raw.info["chs"]]) if name == CTF else 1
    np.testing.assert_allclose(
        client.getData([0, 249]) * steps, raw.get_data(stop=250).T, rtol=1e-6
    )
    assert client.getData([10**6, 10**6]) is None


@pytest.mark.parametrize("shortened", [False, True])
def test_a_res4_gives_mnes_sensors_gains_and_compensation(data, shortened):
    raw, res4 = mne.io.read_raw_ctf(data / CTF), Res4(res4_of(data))
    if shortened:
        res4.shorten()
    header = BufferHeader(
        raw.info["nchan"], 1200, INTEGER, {protocol.CTF_RES4: bytes(res4.content)}
    )
    description, scale = channels_of(header, "acq")
    assert description.labels[40] == (raw.ch_names[40][:5] if shortened else raw.ch_names[40])
    meg = mne.pick_types(raw.info, meg=True, ref_meg=True, stim=True)
    np.testing.assert_allclose(scale[meg], [raw.info["chs"][i]["cal"] for i in meg], rtol=1e-6)
    ours, theirs = (Sensors(info, 3) for info in (description.info, raw.info))
    np.testing.assert_array_equal(*([c["loc"] for c in each.channels] for each in (ours, theirs)))
    np.testing.assert_allclose(ours.compensation, theirs.compensation, atol=1e-12)
    assert description.info.compensation_grade == raw.compensation_grade


def test_a_ctf_bridge_may_choose_channels_apply_gains_and_decimate(data):
    raw = mne.io.read_raw_ctf(data / CTF)
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False)[200:20:-1]
    names = [raw.ch_names[pick].split("-")[0] for pick in picks]
    chunks = names_chunk(names) | {protocol.CTF_RES4: res4_of(data)}
    description, scale = channels_of(BufferHeader(len(names), 300, FLOAT, chunks), "acq")
    assert scale is None and set(description.units) == {"T"}
    assert len(Sensors(description.info)) == len(names) and description.info["sfreq"] == 300
    assert "without a low-pass" in description.cautions[0]
    counts = channels_of(BufferHeader(len(names), 1200, INTEGER, chunks), "acq")
    np.testing.assert_allclose(counts.scale, [raw.info["chs"][pick]["cal"] for pick in picks])


def cut_header(path, little):
    """A real file's tags up to its samples, turned as the bridge's source describes."""
    content, place, out = path.read_bytes(), 0, b""
    while (tag := struct.unpack_from(">iIii", content, place))[0] != 300:
        data = content[place + 16 : (place := place + 16 + tag[2])]
        if little and tag[1] != 10:
            width, end = (8 if tag[1] == 5 else 4), (80 if tag[1] == 30 else len(data))
            data = b"".join(data[i : i + width][::-1] for i in range(0, end, width)) + data[end:]
        out += struct.pack("<iIii" if little else ">iIii", *tag[:3], 0) + data
    return out


@pytest.mark.parametrize("little", [True, False])
@pytest.mark.parametrize("name", [NEUROMAG, EMPTY_ROOM])
def test_a_header_cut_from_a_real_file_gives_mnes_info(data, name, little):
    ours, cautions = read_chunks({protocol.FIF_HEADER: cut_header(data / name, little)})
    theirs = mne.io.read_info(data / name)
    for key in ("chs", "projs", "dig", "dev_head_t", "hpi_meas", "hpi_results", "sfreq", "bads"):
        assert not mne.utils.object_diff(ours[key], theirs[key])
    assert bool(cautions) == (theirs["dev_head_t"] is None)


def test_the_head_comes_from_the_files_beside_the_header_and_must_match(sample):
    chunks = write_chunks(sample.info)
    assert chunks[protocol.FIF_HEADER][:4] == b"d\0\0\0"
    assert "no head position" in read_chunks({8: chunks[8]})[1][0]
    assert "no head position" in read_chunks(chunks | {10: chunks[10][:-50]})[1][0]
    info, cautions = read_chunks(chunks)
    assert info["dev_head_t"] == sample.info["dev_head_t"] and not cautions
    assert len(info["dig"]) == len(sample.info["dig"])
    for point in sample.info["dig"]:
        point["r"] *= 0.8
    assert "earlier person's" in read_chunks(chunks | {9: write_chunks(sample.info)[9]})[1][0]


@given(st.sampled_from([7, 8]), st.integers(0, 20_000), st.binary(max_size=60))
def test_a_damaged_chunk_leaves_the_names_and_a_caution(data, kind, size, tail):
    whole = res4_of(data) if kind == 7 else (data / NEUROMAG).read_bytes()
    header = BufferHeader(2, 1000, FLOAT, names_chunk("ab") | {kind: whole[:size] + tail})
    description = channels_of(header, "acq").description
    assert description.labels == ("a", "b") and "cannot be read" in description.cautions[0]


def test_addresses_as_people_write_them():
    for text in ("acq", "ACQ:1972", "buffer://acq:1972/", " acq:1972 "):
        assert host_and_port(text) == ("acq", 1972)
    assert host_and_port("[::1]:5") == ("::1", 5)
    for text in ("1972", "acq:x", "acq:70000", "http://acq:1972", ":1972", "acq 1972"):
        with pytest.raises(RtmegError, match=r"input\.fieldtrip: is no address"):
            parse_config({"input": {"fieldtrip": text}})


def stamped(arrivals, block):
    """Timestamps at 1 kHz for blocks that arrive at these times."""
    timer, stamps = ArrivalClock(1000, 0.05), []
    for index, now in enumerate(arrivals):
        timer.arrived(block * (index + 1), now)
        stamps.append(timer.stamps(block * index + np.arange(block)))
    return np.concatenate(stamps)


@pytest.mark.parametrize("block", [29, 80, 1000])
@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_timestamps_follow_the_scanner_through_jitter_and_drift(block, drift):
    truth = 50 + np.arange(block * (300_000 // block)) / 1000 * (1 + drift)
    delays = np.random.default_rng(0).exponential(0.003, len(truth) // block)
    delays[::50] += 0.9 * min(block / 1000, 0.2)
    stamps = stamped(np.maximum.accumulate(truth[block - 1 :: block] + delays), block)
    assert (np.diff(stamps) > 0).all() and not GapFinder(1000, 0.05)(stamps)
    assert abs(stamps - truth)[5000:].max() < (0.002 if block < 100 else 0.008)


@pytest.mark.parametrize(("lost", "within"), [(80, 2200), (400, 0), (5000, 0)])
def test_samples_that_the_bridge_lost_show_as_a_gap(lost, within):
    arrivals = 50 + 0.08 * np.arange(200) + (np.arange(200) >= 100) * lost / 1000
    stamps = stamped(arrivals + np.random.default_rng(0).exponential(0.002, 200), 80)
    ((place, count),) = GapFinder(1000, 0.05)(stamps).items()
    assert 8000 <= place <= 8000 + within and count == pytest.approx(lost, abs=15)


@pytest.mark.parametrize("block", [29, 80, 1000])
def test_a_wrong_rate_makes_no_gap_and_shows_in_the_timestamps(block):
    stamps = stamped(50 + np.arange(60_000 // block) * block / 930, block)
    assert not GapFinder(1000, 0.05)(stamps)
    assert "about 930 samples" in rate_warning("a", 1000, stamps[20_000:])


def test_samples_that_were_not_seen_to_arrive_are_stamped_by_their_count():
    timer = ArrivalClock(1000, 0.05)
    timer.arrived(1000, 51)
    timer.arrived(2000, 52.9, seen=False)
    np.testing.assert_allclose(timer.stamps(np.array([1000, 1999])), [51.001, 52])


class Watched(BufferServer):
    """It notes the commands, and passes its replies with samples through `spoil` once."""

    def __init__(self, *arguments):
        self.commands, self.spoil = set(), None
        super().__init__(*arguments)

    def reply(self, command, numbers, order):
        self.commands.add(command)
        reply = super().reply(command, numbers, order)
        if command == protocol.GET_DAT and (spoil := self.spoil):
            self.spoil = None
            return spoil(reply)
        return reply


@pytest.fixture(scope="module")
def buffer(tmp_path_factory):
    """A service, and the port on which one buffer after another serves it."""
    with contextlib.closing(BufferServer(0)) as first:
        port = first.port
    config = f"[input]\nfieldtrip = '127.0.0.1:{port}'\nscreen = false"
    with serving(tmp_path_factory.mktemp("buffer"), config) as service:
        yield service, port


@pytest.fixture
def live(buffer, stack):
    """That service on a new measurement, from which it has read 100 samples."""
    (service, port), (scene, signal) = buffer, simulated()
    service.until(lambda status: "no FieldTrip buffer" in status["message"])
    server = stack.enter_context(contextlib.closing(Watched(port, 2)))
    service.until(lambda status: "no header yet" in status["message"])
    server.header = NeuromagBridge(Description.of_info("", scene.sensors.info)).header
    server.begin(server.header)
    client = stack.enter_context(service.client("raw"))
    server.put(signal[:100])
    np.testing.assert_array_equal(joined(collect(client, 100)["raw"]), signal[:100].astype("f4"))
    yield service, server, client, signal.astype("f4")
    assert server.commands <= {0x201, 0x202, 0x203, 0x402}, "rtmeg only reads"


def warned(service, words):
    return service.until(lambda status: any(words in each for each in status["warnings"]))


def hang_up(reply):
    raise ConnectionResetError


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda reply: reply[:-100], "did not answer in time"),
        (lambda reply: protocol.message(0x204, reply[8:-100]), "fewer values than"),
        (lambda reply: reply[:4] + b"\xff" * 4, "oversized reply"),
        (lambda reply: b"HTTP/1.1 400 Bad Request", "not a FieldTrip buffer's"),
        (hang_up, "the server has ended"),
    ],
)
def test_a_bad_reply_is_reported_and_costs_no_sample(live, spoil, words):
    service, server, client, signal = live
    server.spoil = spoil
    server.put(signal[100:300])
    blocks = collect(client, 200)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[100:300])
    assert "gap" in blocks[0].flags
    warned(service, words)


def test_an_overrun_is_counted(live):
    service, server, client, signal = live
    before = service.status()["input"]["missing"]
    server.put(signal[100:5100])  # the ring holds 2000
    blocks = collect(client, 2000)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[3100:5100])
    assert "gap" in blocks[0].flags and sum(block.lost for block in blocks) == 3000
    assert warned(service, "overran: 3000 samples")["input"]["missing"] == before + 3000


def test_a_new_header_is_read_from_its_first_sample(live):
    service, server, client, signal = live
    server.begin(server.header)
    server.put(signal[:50])
    blocks = collect(client, 50)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[:50])
    assert "gap" in blocks[0].flags
    warned(service, "new header")
    # One that overtakes the old count at once shows only in its bytes.
    service.until(lambda status: status["state"] == "stalled")
    with server._changed:
        server.begin(replace(server.header, sfreq=500))
        server.put(signal[:200])
    blocks = collect(client, 200)["raw"]
    np.testing.assert_array_equal(joined(blocks), signal[:200])
    assert blocks[0].sfreq == 500


def test_a_stream_beyond_the_limits_is_refused_until_the_header_changes(live):
    service, server, client, signal = live
    server.begin(BufferHeader(2, 500_000, FLOAT))
    service.until(lambda status: status["state"] == "error" and "500000 Hz" in status["message"])
    server.begin(server.header)
    server.put(signal[:10])
    np.testing.assert_array_equal(joined(collect(client, 10)["raw"]), signal[:10])


def test_events_become_markers_on_the_samples_clock(live, stack):
    service, server, client, signal = live
    markers = stack.enter_context(service.client("markers"))
    before = clock.now()
    server.put(signal[100:200], [Event("UPPT001", np.int32([5]), 20), Event("cue", "α", 70)])
    stamps = np.concatenate([block.timestamps for block in collect(client, 100)["raw"]])
    assert before - 0.3 < stamps[-1] < clock.now() + 0.01
    found = collect(markers, 2)["markers"]
    assert [(block.labels, block.data.item()) for block in found] == [
        (("UPPT001 5",), 5),
        (("α",), 0),
    ]
    np.testing.assert_allclose([block.timestamps[0] for block in found], stamps[[20, 70]])
    server.put(signal[200:210], [Event("n", np.int32([i]), 0) for i in range(130)])
    assert joined(collect(markers, 100)["markers"])[:, 0].tolist() == list(range(30, 130))
    warned(service, "30 events in the buffer")


def test_events_that_are_early_unreadable_or_left_by_a_flush(live, stack):
    service, server, client, signal = live
    markers = stack.enter_context(service.client("markers"))
    service.until(lambda status: status["state"] == "stalled")
    server.put(signal[:0], [Event("cue", "early", 5)])
    until(lambda: protocol.GET_EVT in server.commands)
    server.put(signal[100:200])
    stamp = collect(client, 100)["raw"][0].timestamps[5]
    assert markers.receive().timestamps[0] == pytest.approx(stamp, abs=1e-6)
    server.put(signal[200:210], [Event("cue", "x" * 5_000_000, 0)])
    warned(service, "1 events in the buffer")
    server.put(signal[210:220], [Event("cue", "next", 0)])
    assert markers.receive().labels == ("next",)
    connections = service.status()["input"]["connections"]
    with server._changed:  # as FLUSH_DAT does
        server._header = replace(server._header, samples=0)
    service.until(lambda status: status["input"]["connections"] > connections)
    server.put(signal[:10], [Event("cue", "new", 0)])
    assert markers.receive().labels == ("new",)


def test_a_measurement_that_was_out_of_reach_is_joined_at_its_newest_sample(buffer, stack):
    (service, port), (scene, signal) = buffer, simulated()
    before = service.until(lambda status: "no FieldTrip buffer" in status["message"])["input"]
    server = stack.enter_context(contextlib.closing(BufferServer(port, 2)))
    with server._changed:
        server.begin(NeuromagBridge(Description.of_info("", scene.sensors.info)).header)
        server._header = replace(server._header, samples=600_000)
    service.until(lambda status: status["input"]["connections"] > before["connections"])
    server.put(signal[:10])
    after = service.until(lambda status: status["input"]["received"] > before["received"])["input"]
    assert after["received"] == before["received"] + 10


def test_ctfs_triggers_become_events(data):
    raw = mne.io.read_raw_ctf(data / CTF)
    bridge = bridge_for(data / CTF, Description.of_info("", raw.info))
    samples, column = raw.get_data(stop=8).T, mne.pick_types(raw.info, stim=True)[0]
    samples[:, mne.pick_types(raw.info, stim=True)] = 0
    samples[:, column] = [0, 3, 3, 3, 3, 0, 7, 1]
    events = [*bridge.convert(samples[:4])[1], *bridge.convert(samples[4:])[1]]
    assert [(each.value.item(), each.sample) for each in events] == [(3, 1), (7, 2), (1, 3)]
    assert events[0].kind == raw.ch_names[column].split("-")[0]
