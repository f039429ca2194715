"""The page on a recording."""

import re

import mne
import numpy as np
import pytest

from harness.live import rtmeg
from rtmeg.simulation.scene import Scene, helmet
from tests.moving import sinking

pytestmark = pytest.mark.slow


def rows(page, title):
    section = re.search(f"<h2>{title}</h2>(.*?)</section>", page, re.S)[1]
    return [re.findall("<td>(.*?)</td>", row) for row in section.split("<tr>")[2:]]


def test_clean_writes_a_page_that_tells_what_happened(tmp_path):
    scene = Scene(helmet("ctf151"), 20, seed=2)
    x = scene.background() + scene.noise() + scene.pulses(90, (4, 7), (13, 15))
    x[:, 9], x[10_000:10_500] = 0, np.nan
    raw = scene.raw(x).set_annotations(mne.Annotations([17], [2], ["bad <b>cough"]))
    raw.save(path := tmp_path / "surname_raw.fif")
    done = rtmeg("clean", path, "--out", tmp_path / "clean_raw.fif", "--anonymize")
    assert not done.returncode, done.stderr
    page = (tmp_path / "clean_raw.html").read_text("utf-8")
    bursts = np.array([row[:2] for row in rows(page, "Bursts")], float)
    np.testing.assert_allclose(bursts, [[4, 3], [13, 2]], atol=0.55)
    assert rows(page, "Bad channels") == [[raw.ch_names[9], "found flat or saturated"]]
    flagged = {row[0]: float(row[2]) for row in rows(page, "Flagged time")}
    assert (flagged["invalid"], flagged["bad &lt;b&gt;cough"]) == (0.5, 2)
    assert page.count("<img") == 7 and "surname" not in page and "http" not in page[:2000]

    (notes := tmp_path / "other_raw.html").write_text("my notes")
    assert "exists" in rtmeg("clean", path, "--out", tmp_path / "other_raw.fif").stderr
    assert not rtmeg("clean", path, "--out", tmp_path / "other_raw.fif", "--no-report").returncode
    assert notes.read_text() == "my notes"


def test_the_heads_movement_is_found_without_a_config(tmp_path):
    head = sinking()
    head.scene.raw(head.signal + head.coils()).save(tmp_path / "a_raw.fif")
    assert not rtmeg("report", tmp_path / "a_raw.fif").returncode
    page = (tmp_path / "a_raw.html").read_text("utf-8")
    assert float(re.search(r"moved by up to (\S+) mm\.", page)[1]) == pytest.approx(15, abs=1)


def test_a_recording_that_cannot_be_cleaned_is_shown_as_it_is(data, tmp_path):
    path = data / "neuromag" / "erm_maxfilter" / "test_move_anon_erm_st1_raw_sss.fif"
    assert not rtmeg("report", path, "--out", tmp_path / "a.html").returncode
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "has not been cleaned" in page and page.count("<img") >= 3
