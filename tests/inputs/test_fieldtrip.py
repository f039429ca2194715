"""The FieldTrip buffer: its headers, and real recordings through it."""

import importlib.util
import runpy
import struct
import tomllib

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.live import Process, collect, joined, rtmeg, serving
from rtmeg import RtmegError
from rtmeg.config.address import host_and_port
from rtmeg.config.loading import parse_config
from rtmeg.core.description import Description
from rtmeg.geometry.sensors import Sensors
from rtmeg.inputs.fieldtrip import protocol
from rtmeg.inputs.fieldtrip.bridges import bridge_for
from rtmeg.inputs.fieldtrip.ctf import Res4
from rtmeg.inputs.fieldtrip.header import channels_of
from rtmeg.inputs.fieldtrip.neuromag import read_chunks, write_chunks
from rtmeg.inputs.fieldtrip.protocol import BufferHeader
from tests.conftest import missing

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
    first, port = replaying(stack, data / name, "--wait")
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

    client = service.client("raw")
    first.child.wait(40)
    stack.enter_context(Process("replay", data / name, "--fieldtrip", port, "--wait"))
    received = joined(collect(client, raw.n_times)["raw"])
    np.testing.assert_allclose(received, raw.get_data(Sensors(raw.info).names).T, rtol=1e-6)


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


def test_ctfs_triggers_become_events(data):
    raw = mne.io.read_raw_ctf(data / CTF)
    bridge = bridge_for(data / CTF, Description.of_info("", raw.info))
    samples, column = raw.get_data(stop=8).T, mne.pick_types(raw.info, stim=True)[0]
    samples[:, mne.pick_types(raw.info, stim=True)] = 0
    samples[:, column] = [0, 3, 3, 3, 3, 0, 7, 1]
    events = [*bridge.convert(samples[:4])[1], *bridge.convert(samples[4:])[1]]
    assert [(each.value.item(), each.sample) for each in events] == [(3, 1), (7, 2), (1, 3)]
    assert events[0].kind == raw.ch_names[column].split("-")[0]
