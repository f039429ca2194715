"""Thresholds and rewards."""

import numpy as np
import pytest

from rtmeg import RtmegError
from rtmeg.core.block import ONSET, Layout, SampleBlock
from rtmeg.core.registry import METHODS, build_stage
from rtmeg.core.stage import Context


def reward(channels=("a",), **keys):
    layout = Layout("feature", channels, ("misc",) * len(channels), ("",) * len(channels), 100.0)
    settings = METHODS["reward"].settings.model_validate({"method": "reward"} | keys)
    return build_stage(settings, Context(layout, None))


def judged(stage, values, flags=frozenset()):
    block = SampleBlock(np.asarray(values, float)[:, None], np.zeros(len(values)), flags)
    return dict(zip(stage.layout.channels, stage.process(block).data.T, strict=True))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fixed_threshold_rewards_each_whole_dwell(sign):
    stage = reward(rule="fixed", level=sign, dwell_s=0.5, direction="up" if sign > 0 else "down")
    out = judged(stage, sign * np.r_[np.full(49, 2), 1, np.full(120, 2), np.zeros(10)])
    assert np.flatnonzero(np.diff(out["rewards"])).tolist() == [98, 148]
    assert out["success"].sum() == 169 and (out["threshold"] == sign).all()
    assert out["level"][[0, 49, -1]] == pytest.approx([0.7, 0.5, 0.3])


def test_flagged_blocks_hold_everything_and_break_the_dwell():
    stage = reward(rule="fixed", level=0, dwell_s=0.5)
    before = judged(stage, np.ones(40))
    held = judged(stage, np.full(300, 1000), frozenset({ONSET}))
    assert all((held[name] == before[name][-1]).all() for name in held)
    assert not judged(stage, np.ones(40))["rewards"].any()


@pytest.mark.parametrize("rule", ["percentile", "staircase"])
@pytest.mark.parametrize("direction", ["up", "down"])
def test_adaptive_thresholds_keep_the_share_as_the_value_drifts(rule, direction):
    values = np.random.default_rng(0).normal(size=60_000) + np.linspace(0, 3, 60_000)
    stage = reward(rule=rule, direction=direction, share=0.7, level=-1)
    out = judged(stage, values)
    assert out["success"][30_000:].mean() == pytest.approx(0.7, abs=0.04)
    assert out["threshold"][-1] == pytest.approx(
        3 + (0.52 if direction == "down" else -0.52), abs=0.3
    )
    stage.frozen = True
    assert np.ptp(judged(stage, values)["threshold"]) == 0


def test_the_channel_must_be_named_where_there_are_several():
    with pytest.raises(RtmegError, match="Choose from: a, b"):
        reward(("a", "b"))
