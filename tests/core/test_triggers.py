"""One event for each pulse, against `mne.find_events` where that applies."""

import mne
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import RtmegError
from rtmeg.core.triggers import TriggerReader
from rtmeg.files.events import Choice, conditions, read_lines

STARTS = list(range(300, 5800, 500))


def events(line, mask=None, sizes=(10**9,), sfreq=1000):
    """(sample, code) of each."""
    reader, line, found, at = TriggerReader(sfreq, mask), np.array(line, float), [], 0
    while at < len(line):
        for size in sizes:
            if len(part := line[at : at + size]):
                found += reader(part, at + np.arange(len(part), dtype=float))
            at += size
    return [(int(each.onset), each.code) for each in found + reader.finish()]


def runs(*pairs):
    """200 samples of rest, and then each value for its count of samples."""
    return np.repeat([0, *pairs[::2]], [200, *pairs[1::2]])


def by_mne(line, **options):
    raw = mne.io.RawArray([line], mne.create_info(["STI101"], 1000, "stim"))
    return [(at, code) for at, _, code in mne.find_events(raw, shortest_event=1, **options)]


def pulses(shape, starts=STARTS):
    line = np.zeros(6000)
    for start in starts:
        line[start : start + len(shape)] = shape
    return line


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (runs(1, 1, 3, 19, 0, 9), [(201, 3)]),
        (runs(4, 1, 5, 2, 7, 19, 3, 1, 2, 1, 0, 9), [(203, 7)]),
        (runs(5, 1, 0, 1, 5, 1, 0, 9), [(200, 5), (202, 5)]),
        (runs(1, 1, 3, 1, 2, 1, 0, 9), [(201, 3)]),
        (runs(1, 20, 257, 20, 1, 20, 0, 9), [(200, 1), (220, 256)]),
        (runs(1, 20, 33, 20, 1, 20, 0, 9), [(200, 1), (220, 32)]),
        (runs(1, 20, 33, 1, 1, 20, 0, 9), [(200, 1), (220, 32)]),
        (runs(1, 20, 257, 3000, 1, 20, 0, 9), [(200, 1), (220, 256)]),
        (runs(1, 20, 257, 20, 256, 20, 0, 9), [(200, 1), (220, 256)]),
        (runs(256, 20, 259, 20, 256, 20, 257, 20, 1, 20), [(200, 256), (220, 3), (260, 1)]),
        (runs(32, 20, 35, 20, 32, 20, 0, 9), [(200, 32), (220, 3)]),
        (runs(1, 20, 3, 20, 0, 9), [(200, 1), (220, 3)]),
        (runs(2, 20, 3, 1, 1, 20, 0, 9), [(200, 2), (221, 1)]),
        (runs(1, 2000, 3, 2000, 1, 2000), [(200, 1), (2200, 3), (4200, 1)]),
        (runs(1, 2000, 3, 2000, 2, 2000), [(200, 1), (2200, 3), (4200, 2)]),
        (runs(5, 20, 0, 9) + 768, [(200, 5)]),
        (runs(5, 20, 0, 9) - 32768, [(200, 5)]),
        (runs(2, 9, np.nan, 5, 2, 9, 0, 9, np.inf, 1, 0, 9), [(200, 2)]),
        (runs(7, 1), [(200, 7)]),
        ([4] * 30 + [0] * 5 + [4] * 5, [(35, 4)]),
    ],
)
def test_each_pulse_is_one_event_with_its_settled_code(line, expected):
    assert events(line) == events(line, sizes=[1]) == expected


@given(st.lists(st.tuples(st.integers(1, 255), st.integers(4, 30), st.booleans()), min_size=1))
def test_skewed_codes_under_a_button_are_those_that_mne_finds_with_a_mask(sent):
    line = np.zeros(50 * len(sent) + 200, int)
    for at, (code, length, skewed) in zip(range(150, 10**6, 50), sent, strict=False):
        line[at : at + length] = code
        line[at] = code & -code if skewed else code
    theirs = by_mne(line, min_duration=0.002)
    assert [code for _, code in theirs] == [code for code, *_ in sent]
    line += 512 * (np.arange(len(line)) % 83 > 50)
    assert events(line, 0xFF) == theirs


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 2, 3, 256, 257, 3.3]), st.integers(1, 9))),
    st.lists(st.integers(1, 40), min_size=1),
    st.sampled_from([0, 0.01]),
)
def test_the_blocks_lengths_change_nothing(pairs, sizes, noise):
    line = runs(*np.ravel(np.array(pairs, object))).astype(float)
    line += np.random.default_rng(0).normal(0, noise, len(line))
    assert events(line, sizes=sizes) == events(line)


def test_a_real_recording_has_the_same_four_events_on_its_analogue_and_its_digital_line(data):
    raw = mne.io.read_raw_kit(data / "kit/nyu/test_5s.sqd")
    theirs = [(at, code) for at, _, code in mne.find_events(raw, "MISC 001")]
    assert len(theirs) == 4 and events(raw.get_data("MISC 001")[0]) == theirs
    assert events(raw.get_data("STI 014")[0]) == [(at, 254) for at, _ in theirs]  # it rests at 255


HUM = 0.2 * np.sin(2 * np.pi * 50 * np.arange(6000) / 1000)


@pytest.mark.parametrize(
    ("line", "noise", "code"),
    [
        (pulses([5] * 50), 0.003, 5),
        (pulses([3.3] * 50), 0, 3),
        (pulses([3.3]), 0.003, 3),
        (pulses([4.5] * 50), 0.05, None),
        (pulses([-5] * 50), 0.003, 5),
        (pulses([5] * 50) + HUM + 0.1, 0.02, 5),
        (pulses([5] * 300), 0.003, 5),
        (pulses([5] * 50) + 5 * (np.arange(6000) < 150), 0.003, 5),
        (scipy.signal.lfilter([0.4], [1, -0.6], pulses([5] * 50)), 0.003, 5),
        (np.convolve(pulses([5] * 50), scipy.signal.firwin(61, 0.3), "same"), 0.003, 5),
    ],
)
def test_an_analogue_pulse_is_one_event_at_half_its_height(line, noise, code):
    found = events(line + np.random.default_rng(1).normal(0, noise, 6000), sizes=[37])
    onsets, codes = zip(*found, strict=True)
    np.testing.assert_allclose(onsets, STARTS, atol=1)
    assert set(codes) == {code or codes[0]}


def test_an_analogue_line_in_counts_is_read_too_and_an_idle_one_has_no_event():
    noise = np.random.default_rng(2).normal(size=6000)
    found = events(np.round(pulses([16000] * 50) + 200 + 4 * noise))
    assert [at for at, _ in found] == STARTS and len({code for _, code in found}) == 1
    assert events(0.01 * noise + HUM) == events(np.round(4 * noise)) == []


def test_the_levels_of_an_analogue_line_are_its_codes():
    line = pulses([2] * 20, STARTS[::2]) + pulses([4] * 20, STARTS[1::2]) + 0.01
    assert [code for _, code in events(line)] == [2, 4] * 5 + [2]


def chosen(choice=Choice(), **lines):  # noqa: B008
    samples = np.column_stack(list(lines.values()))
    stim = [column for column, name in enumerate(lines) if name != "MISC1"]
    found = read_lines(list(lines), stim, lambda a, b: samples[a:b], 6000, 1000, choice)
    annotations, warnings = conditions(found)
    return {(each.text, round(each.duration_s, 3)) for each in annotations}, " ".join(warnings)


def test_the_user_chooses_the_channel_and_the_mask_or_is_told_of_the_doubt():
    one, two, pressed = pulses([1] * 20), pulses([2] * 400), pulses([1] * 9 + [33] * 9 + [1] * 9)
    assert chosen(STI001=5 * one, STI101=one) == ({("1", 0.02)}, "")
    assert chosen(A=0 * one, B=two) == ({("2", 0.4)}, "")
    assert "Choose the channel with --trigger" in chosen(A=one, B=two)[1]
    assert chosen(Choice("misc 1"), STI101=one, MISC1=two) == ({("2", 0.4)}, "")
    assert "11 times" in chosen(STI101=pressed)[1]
    assert chosen(Choice(mask=31), STI101=pressed) == ({("1", 0.027)}, "")
    with pytest.raises(RtmegError, match="Did you mean 'STI101'"):
        chosen(Choice("STI102"), STI101=one)


def test_codes_that_a_calibration_has_left_almost_whole_are_digital(tmp_path):
    info = mne.create_info(["STI 014"], 1000, "stim")
    info["chs"][0]["cal"] = 3e-4
    line = runs(100, 20, 0, 50, 101, 20, 0, 50, 7, 20, 0, 50)
    mne.io.RawArray([line], info).save(tmp_path / "codes_raw.fif")
    (stored,) = mne.io.read_raw_fif(tmp_path / "codes_raw.fif").get_data()
    assert (stored % 1).any() and events(stored) == by_mne(line)
