"""Movement is compensated once. The head and its movement are simulated."""

from functools import cache

import mne
import numpy as np
import pytest

from rtmeg import offline
from rtmeg.batch.survey import tracking_for
from rtmeg.files.recording import of_raw
from rtmeg.geometry.compensation import at_one_position
from rtmeg.geometry.sensors import Sensors
from rtmeg.simulation.scene import ORIGIN
from tests.moving import REGIONS, sinking
from tests.scenes import HEAD, relative

ROIS = {"regions": REGIONS, "streams": {"out": {"method": "nulling", "regions": ["a", "b"]}}}
SINKING = sinking("ctf151", 3, 1)
ORDERS = {"int_order": 6, "ext_order": 2}


@cache
def by_mne(moving=True):
    raw = mne.io.RawArray(SINKING.signal.T, SINKING.info)
    rows = SINKING.rows()[::5] if moving else None
    return mne.preprocessing.maxwell_filter(raw, ORIGIN, head_pos=rows, **ORDERS)


def by_rtmeg(head):
    streams = {"out": {"method": "sss", "movement_compensation": True, **ORDERS}}
    raw = mne.io.RawArray(SINKING.signal.T, SINKING.info)
    return offline.process(raw, {"head": head, "streams": streams})["out"]


@pytest.mark.parametrize("maker", ["mne", "rtmeg"])
def test_no_operator_follows_the_head_in_compensated_data(maker, tmp_path, caplog):
    head = SINKING.tracked_by_file(tmp_path)
    (by_mne() if maker == "mne" else by_rtmeg(head)).save(tmp_path / "still_raw.fif")
    still = mne.io.read_raw_fif(tmp_path / "still_raw.fif")
    tracked, plain = (offline.process(still, ROIS | {"head": each})["out"] for each in (head, HEAD))
    assert relative(tracked.get_data(), plain.get_data()) < 1e-6
    assert "no operator follows them" in caplog.text


def test_after_sss_alone_the_head_is_followed_with_a_warning(tmp_path, caplog):
    head = SINKING.tracked_by_file(tmp_path)
    both = (offline.process(by_mne(False), ROIS | {"head": each})["out"] for each in (head, HEAD))
    assert relative(*(each.get_data() for each in both)) > 0.1
    assert "the movement counts twice" in caplog.text


def test_a_real_recording_is_known_as_moved_by_its_head_position(sample):
    sample.crop(0, 0.1).del_proj()
    for destination, moved in (None, False), ((0, 0, 0.04), True):
        done = mne.preprocessing.maxwell_filter(sample, ORIGIN, destination=destination, **ORDERS)
        assert at_one_position(Sensors(done.info)) == moved


def test_init_turns_no_tracking_on_after_sss(data):
    raw = mne.io.read_raw_ctf(data / "ctf/testdata_ctf_short_discontinuous.ds", preload=True)
    assert tracking_for(of_raw(raw)) == "hlc"
    done = mne.preprocessing.maxwell_filter(raw.apply_gradient_compensation(0), ORIGIN, **ORDERS)
    assert np.isin("HLC0011-4302", done.ch_names) and tracking_for(of_raw(done)) is None
