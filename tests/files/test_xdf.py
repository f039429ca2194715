"""Other programs' XDF files."""

import gzip
import struct

import numpy as np
import pytest
import pyxdf

from rtmeg import RtmegError
from rtmeg.files.formats import open_recording


def chunk(tag, body):
    return b"\x04" + struct.pack("<IH", len(body) + 2, tag) + body


def stream(number, name, kind, format, sfreq, rows, stamps, size=10**6):
    """Its header, and its chunks of `size` samples, by XDF's specification."""
    key = struct.pack("<I", number)
    fields = {"name": name, "type": kind, "channel_count": len(rows[0]), "nominal_srate": sfreq}
    xml = "".join(f"<{k}>{v}</{k}>" for k, v in (fields | {"channel_format": format}).items())
    chunks = [chunk(2, key + f"<info>{xml}</info>".encode())]

    def values(row):
        if format == "string":
            return b"".join(bytes([1, len(text.encode())]) + text.encode() for text in row)
        return np.asarray(row, format.replace("double", "float")).tobytes()

    samples = [
        b"\x08" + struct.pack("<d", t) + values(r) for t, r in zip(stamps, rows, strict=True)
    ]
    for start in range(0, len(samples), size):
        part = samples[start : start + size]
        chunks.append(chunk(3, key + struct.pack("<BI", 4, len(part)) + b"".join(part)))
    return chunks


def read(path, stamps, *others):
    """The annotations by their texts, and the warnings."""
    meg = stream(1, "MEG", "MEG", "float32", 1000, np.zeros((len(stamps), 8)), stamps)
    rest = [each for number, other in enumerate(others, 2) for each in stream(number, *other)]
    path.write_bytes(b"".join([b"XDF:", *meg, *rest]))
    with open_recording(path) as recording:
        cautions = " ".join(recording.description.cautions)
        return {each.text: each.onset_s for each in recording.annotations}, cautions


def test_markers_of_every_kind_are_kept(tmp_path):
    stamps, line = 100 + np.arange(4000) / 1000, np.zeros((400, 1))
    line[300:310] = 9
    found, cautions = read(
        tmp_path / "a.xdf",
        stamps,
        ("Codes", "Markers", "int64", 0, [[11], [2**40 + 1]], [100.5, 100.6]),
        ("Untyped", "", "float32", 0, [[1.5, 2]], [101]),
        ("Pairs", "Markers", "string", 0, [["cue", "left"], ["late", "too"]], [102, 200]),
        ("Line", "Trigger", "int16", 100, line, stamps[::10]),
        ("Gaze", "Gaze", "float32", 0, np.ones((400, 2)), stamps[::10]),
        ("EEG", "EEG", "float32", 100, np.ones((400, 2)), stamps[::10]),
    )
    assert found == {"11": 0.5, "1099511627777": 0.6, "1.5 2": 1, "cue left": 2, "9": 3}
    assert "'late too' lie before the first sample or after the last" in cautions
    assert "and not Line, EEG, Gaze" in cautions


@pytest.mark.parametrize("stamping", ["whole block", "counted back", "each sample"])
@pytest.mark.parametrize("rate", [1000, 1000.2, 990])
def test_timestamps_of_arrival_do_not_move_the_markers(tmp_path, stamping, rate):
    rng, true = np.random.default_rng(0), 100 + np.arange(20_000) / rate
    true[10_000:] += 3
    ends = true[39::40] + rng.uniform(0, 0.008 if stamping == "whole block" else 0.04, 500)
    stamps = {
        "whole block": ends.repeat(40),
        "counted back": ends.repeat(40) - np.tile(np.arange(40)[::-1], 500) / 1000,
        "each sample": np.maximum.accumulate(true + rng.exponential(0.003, 20_000)),
    }[stamping]
    at = rng.choice(np.r_[100:9900, 10_100:19_900], 50, replace=False)
    marks = "Cues", "Markers", "string", 0, [[str(n)] for n in at], true[at]
    found = read(tmp_path / "a.xdf", stamps, marks)[0]
    assert max(abs(1000 * found[str(n)] - n) for n in at) <= 2.001


def test_a_marker_in_a_gap_is_no_event(tmp_path):
    stamps = 100 + np.arange(4000) / 1000 + 0.02 * (np.arange(4000) >= 2000)
    marks = [["before"], ["ghost"], ["after"]], [101.999, 102.01, 102.02]
    found, cautions = read(tmp_path / "a.xdf", stamps, ("Cues", "Markers", "string", 0, *marks))
    assert found == {"before": 1.999, "BAD_marker_in_gap/ghost": 2, "after": 2}
    assert "'ghost' lie in a gap" in cautions


@pytest.mark.parametrize("packed", [False, True])
def test_a_file_cut_at_any_byte_opens_up_to_its_last_whole_chunk(tmp_path, packed):
    rows, stamps = np.arange(1.0, 25).reshape(12, 2), np.arange(12) / 100
    header, *samples = stream(1, "MEG", "MEG", "float32", 100, rows, stamps, 4)
    cues = stream(2, "Cues", "Markers", "string", 0, [["go"]], [0.01])
    offset, footer = chunk(4, struct.pack("<Idd", 1, 0, 0)), chunk(6, b"\1\0\0\0<info/>")
    chunks = [
        b"XDF:",
        chunk(1, b"<info/>"),
        header,
        samples[0],
        *cues,
        offset,
        *samples[1:],
        footer,
    ]
    ends, whole = np.cumsum([len(each) for each in chunks]), b"".join(chunks)
    content, counts = gzip.compress(whole, mtime=0) if packed else whole, []
    for size in range(len(content) + 1):
        (path := tmp_path / ("a.xdf.gz" if packed else "a.xdf")).write_bytes(content[:size])
        try:
            with open_recording(path) as recording:
                counts.append(count := recording.n_samples)
                np.testing.assert_array_equal(recording.read(0, count), rows[:count])
                complete = size == len(content) if packed else size in ends
                assert bool(recording.description.cautions) != complete
        except RtmegError:
            counts.append(0)
        if not packed:
            assert counts[-1] == 4 * sum(ends[chunks.index(each)] <= size for each in samples)
    assert counts == sorted(counts) and set(counts) == {0, 4, 8, 12}


def test_a_real_file_that_ends_in_zeros_or_is_damaged_within(data, tmp_path):
    content = (data / "xdf" / "clock_resets.xdf").read_bytes()
    streams = pyxdf.load_xdf(data / "xdf" / "clock_resets.xdf")[0]
    whole = next(each["time_series"] for each in streams if each["info"]["name"] == ["BioSemi"])
    (path := tmp_path / "a.xdf").write_bytes(content + bytes(5000))
    with open_recording(path) as recording:
        np.testing.assert_array_equal(recording.read(0, recording.n_samples), whole)
    middle = len(content) // 2
    path.write_bytes(content[:middle] + bytes(3000) + content[middle + 3000 :])
    with open_recording(path) as recording:
        count = recording.n_samples
        np.testing.assert_array_equal(recording.read(count - 100, count), whole[-100:])
        assert "damaged" in recording.description.cautions[1]
