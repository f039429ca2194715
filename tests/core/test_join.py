"""Streams that are read side by side stay aligned by sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import offline
from rtmeg.config.loading import patch_config
from rtmeg.core.block import GAP, SampleBlock
from rtmeg.core.engine.stepper import Stepper
from rtmeg.core.join import MOST_QUEUED_S, Join
from rtmeg.simulation.scene import Scene, helmet
from tests.scenes import DSSP, HEAD, engine_for, feed

CUTS = st.sets(st.integers(1, 99), max_size=30)
BOTH = {"method": "formula", "channels": {"now": "raw.MLC11", "late": "clean.MLC11"}}


def numbered(cuts, **flagged):
    """Blocks whose samples are their own numbers. Each flag is on the block that begins there."""
    parts = np.split(np.arange(100.0), sorted({*cuts, *flagged.values()}))
    flags = (frozenset(flag for flag, at in flagged.items() if at == part[0]) for part in parts)
    return [
        SampleBlock(part[:, None], part / 1000, each, 7 * (GAP in each))
        for part, each in zip(parts, flags, strict=True)
    ]


@given(CUTS, CUTS, st.randoms())
def test_any_blocks_in_any_order_come_out_aligned_with_gaps_in_place(first, second, random):
    waiting = {"a": numbered(first, gap=40, mine=10), "b": numbered(second, gap=40, yours=70)}
    join, out = Join(("a", "b"), 1000, 1000), []
    while names := [name for name, blocks in waiting.items() if blocks]:
        join.add({(name := random.choice(names)): waiting[name].pop(0)})
        out += filter(None, [join.take()])
    out += iter(join.take, None)
    np.testing.assert_array_equal(np.vstack([b.data for b in out]).T, [np.arange(100)] * 2)
    assert [(b.data[0, 0], b.lost) for b in out if GAP in b.flags or b.lost] == [(40, 7)]
    flags = [b.flags for b in out for _ in b.data]
    assert "mine" in flags[10] and "yours" in flags[70]


def test_a_stream_that_gives_nothing_costs_bounded_memory_and_a_counted_gap():
    join, count = Join(("a", "b"), 10, 1000), int(20 * MOST_QUEUED_S)
    for number in range(count):
        block = SampleBlock(np.full((1, 1), number), np.array([number / 10]))
        join.add({"a": block})
        assert join.take() is None
    assert len(join._queues["a"]) == 10 * MOST_QUEUED_S
    join.add({"b": block})
    out = join.take()
    assert (out.data.tolist(), out.flags, out.lost) == ([[count - 1] * 2], {GAP}, 100 * (count - 1))


@pytest.fixture(scope="module")
def scene():
    scene = Scene(helmet("ctf151"), 2, seed=2)
    scene.signal = scene.background() + scene.noise()
    return scene


def test_a_stream_that_looks_ahead_is_waited_for_to_the_last_sample(scene, caplog):
    streams = {"clean": DSSP | {"lookahead_s": 0.333}, "both": BOTH}
    out = offline.process(raw := scene.raw(scene.signal), {"head": HEAD, "streams": streams})
    expected = [each.get_data("MLC11-606")[0] for each in (raw, out["clean"])]
    np.testing.assert_array_equal(out["both"].get_data(), expected)
    assert "Stream 'both' comes 0.333 s late" in caplog.text


def test_one_that_is_added_beside_a_look_ahead_finds_the_same_samples(scene, tmp_path):
    engine = engine_for(scene.sensors.info, {"clean": DSSP | {"lookahead_s": 0.3}})
    feed(stepper := Stepper(engine), scene.signal[:1000])
    config = patch_config(engine.tree.config, {"streams": {"both": BOTH}}, tmp_path)
    engine.install(engine.propose(engine.prepare(config)).run())
    out, column = feed(stepper, scene.signal[1000:]), scene.sensors.names.index("MLC11-606")
    expected = scene.signal[1000:1700, column], out["clean"].data[300:, column]
    np.testing.assert_array_equal(out["both"].data.T, expected)
    assert out["both"].flagged(GAP).nonzero()[0].tolist() == list(range(10))
