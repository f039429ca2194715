"""Each run of a protocol gets a file of its own, or does not start."""

import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from harness.live import serving
from rtmeg.files.formats import open_recording
from tests.rig import Rig
from tests.study.service import PROTOCOL, STREAMS, resting, warmed

pytestmark = pytest.mark.slow


def told(path):
    """The participants whose runs begin in it, and its timestamps."""
    with open_recording(Path(path)) as recording:
        starts = (each for each in recording.events if each.get("participant") is not None)
        return [each["participant"] for each in starts], recording.timestamps


def test_a_run_interrupts_another_recording_and_no_sample_is_lost(tmp_path):
    with warmed(tmp_path) as service:
        first = service.post("recording/start", name="ward")["path"]
        assert service.start(participant="p01").status_code == 200
        own = service.warned("ward.xdf ends here")["recording"]["path"]
        service.send(300)
        service.post("protocol/end")
        service.post("protocol/start", participant="p02")
        second = service.status()["recording"]["path"]
        service.send(200)
        service.post("protocol/end")
        service.until(lambda now: now["recording"]["path"].endswith("ward-2.xdf"))
        service.send(100)
        last = service.post("recording/stop")["path"]
    people, stamps = zip(*map(told, (first, own, second, last)), strict=True)
    assert people == ([], ["p01"], ["p02"], []) and Path(own).name.startswith("p01-")
    assert [len(each) for each in stamps[1:]] == [300, 200, 100]
    np.testing.assert_allclose(np.diff(np.concatenate(stamps)), 1e-3, atol=1e-4)


def test_a_run_after_the_source_changed_its_rate_is_not_in_the_last_ones_file(tmp_path):
    rig, paths = Rig(tmp_path), []
    with serving(tmp_path, rig.config(rest=STREAMS + PROTOCOL)) as service:
        for participant, sfreq in ("p01", 1000), ("p02", 500):
            with contextlib.closing(rig.source(sfreq=sfreq)) as source:
                body = {"participant": participant}
                while service.http.post("/v1/protocol/start", json=body).status_code != 200:
                    service.feed(source, resting(0)[:300])
                service.feed(source, resting(0)[:300])
                paths.append(service.status()["recording"]["path"])
    assert sorted(map(str, (tmp_path / "recordings").iterdir())) == paths
    assert [told(each)[0] for each in paths] == [["p01"], ["p02"]]


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files with prlimit")
def test_no_run_starts_and_nothing_is_saved_in_part_without_room(tmp_path):
    with warmed(tmp_path) as service:
        process, before = psutil.Process(service.process.child.pid), sorted(tmp_path.iterdir())
        process.rlimit(psutil.RLIMIT_FSIZE, (20, -1))
        for reply in service.start(), service.http.post("/v1/config/save", json={"name": "a"}):
            assert reply.status_code == 409 and "Make room" in reply.text
        assert service.status()["protocol"]["state"] == "idle"
        (tmp_path / "recordings").rmdir()
        assert sorted(tmp_path.iterdir()) == before
        process.rlimit(psutil.RLIMIT_FSIZE, (-1, -1))
        assert service.start().status_code == 200


def test_a_run_that_would_fill_the_disk_does_not_start(tmp_path):
    if shutil.disk_usage(tmp_path).free > 8e12:
        pytest.skip("the longest protocol fits on this disk")
    long = "[protocol]\nfeedback = 'reward'\n"
    long += "blocks = [{ repeat = 2000, blocks = [{ kind = 'baseline', duration_s = 7200 }] }]"
    with warmed(tmp_path, long) as service:
        reply = service.start()
    assert reply.status_code == 409 and "MB free. Make room" in reply.text
