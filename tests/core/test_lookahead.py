"""`lookahead_s`: later, complete, and with no burst getting through."""

import contextlib

import numpy as np
import pytest
import pyxdf
from hypothesis import given
from hypothesis import strategies as st

from harness.live import collect, joined, serving
from rtmeg import RtmegError, offline
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.core.delay import DelayLine
from rtmeg.simulation import interference
from rtmeg.simulation.scene import LEAD, Scene, helmet
from tests.rig import CONFIG, Rig
from tests.scenes import DSSP, HEAD, db, engine_for, sphere

AHEAD = CONFIG.replace('method = "dssp"', 'method = "dssp"\nlookahead_s = 0.5')


@given(st.lists(st.tuples(st.integers(1, 80), st.booleans()), min_size=1, max_size=30))
def test_a_delay_keeps_every_sample_and_every_gap_in_its_place(blocks):
    line, out, start, gaps = DelayLine(100), [], 0, []
    for size, gap in blocks:
        stamps = np.arange(start, start + size, dtype=float)
        line.add(SampleBlock(stamps[:, None], stamps, frozenset({GAP} if gap else ()), 7 * gap))
        gaps += [start] * gap
        start += size
        if block := line.take():
            assert block.timestamps[-1] < start - 100
            out.append(block)
    out += iter(lambda: line.take(everything=True), None)
    np.testing.assert_array_equal(np.concatenate([b.data[:, 0] for b in out]), np.arange(start))
    assert [(b.timestamps[0], b.lost) for b in out if b.flags] == [(at, 7) for at in gaps]


def test_no_burst_gets_through_though_the_lead_has_moved():
    scene = Scene(helmet("ctf275"), 9, seed=51)
    truth = scene.background() + scene.uneven_noise()
    data = truth.copy()
    for start in (4000, 7000):  # each call places the lead's parts anew, by about 3 mm
        pulses = interference.signal(interference.stimulation(scene, 90, 30, LEAD))
        data[start : start + 1000] += pulses[:1000]
    streams = {
        "now": DSSP,
        "later": DSSP | {"lookahead_s": 0.5},
        "roi": {"method": "lcmv", "from": "later", "regions": ["a"]},
    }
    config = {"head": HEAD, "regions": {"a": sphere([0.04, 0, 0.04])}, "streams": streams}
    out = offline.process(scene.raw(data), config)
    assert {raw.n_times for raw in out.values()} == {9000}
    now, later = (out[name].get_data().T - truth for name in ("now", "later"))
    for start in (4000, 7000):
        assert scene.size(later[start : start + 100]) < scene.size(now[start : start + 100])
        assert db(scene.size(later[start : start + 100]), 3) < -7
    assert "interference_onset" in out["now"].annotations.description
    assert "interference_onset" not in out["later"].annotations.description


def test_a_look_ahead_beyond_the_window_is_refused_and_late_feedback_is_pointed_out():
    streams = {
        "clean": DSSP | {"lookahead_s": 2},
        "alpha": {"method": "power", "from": "clean", "band_hz": [8, 12]},
    }
    [warning] = engine_for(helmet("ctf151"), streams).warnings()
    assert "'alpha' comes 2 s late" in warning
    with pytest.raises(RtmegError, match=r"streams\.clean\.lookahead_s: exceeds half"):
        engine_for(helmet("ctf151"), streams, refit={"window_s": 3})


def test_a_matrix_cannot_look_ahead():
    scene = Scene(helmet("ctf151"), 1)
    with pytest.raises(RtmegError, match=r"lookahead_s: .* Use `process`"):
        offline.fit(scene.raw(scene.noise()), "dssp", lookahead_s=0.5)


def test_held_samples_come_out_at_a_change_at_a_stall_and_at_the_end(tmp_path):
    rig = Rig(tmp_path)
    config = rig.config(rest=AHEAD) + "[record]\nstart = true\nstreams = ['clean', 'rois']"
    with contextlib.ExitStack() as stack, serving(tmp_path, config) as service:
        source = stack.enter_context(contextlib.closing(rig.source()))
        client = service.client(["clean", "rois"])

        def send(start):
            stamps = source.send(rig.signal[start : start + 1000])
            service.until(lambda status: status["input"]["processed"] == start + 1000)
            return stamps

        stamps = [send(0)]
        service.patch(streams={"clean": {"lookahead_s": 0.3}})
        stamps.append(send(1000))
        for blocks in collect(client, 2000, 2).values():
            times = np.concatenate([block.timestamps for block in blocks])
            np.testing.assert_array_equal(times, np.concatenate(stamps))
            assert np.isfinite(joined(blocks)).all()
        send(2000)
    [path] = (tmp_path / "recordings").iterdir()
    counts = dict.fromkeys(["raw", "clean", "rois"], 0)
    for stream in pyxdf.load_xdf(path)[0]:
        if (name := stream["info"]["name"][0]) in counts:
            counts[name] += len(stream["time_stamps"])
    assert set(counts.values()) == {3000}
