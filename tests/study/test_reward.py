"""Thresholds and rewards."""

import numpy as np
import pytest

from rtmeg import RtmegError
from rtmeg.core.block import ONSET, Layout, SampleBlock
from rtmeg.core.registry import METHODS, build_stage
from rtmeg.core.stage import Context
from tests.features.test_envelope import stage_of


def reward(channels=("a",), **keys):
    layout = Layout("feature", channels, ("misc",) * len(channels), ("",) * len(channels), 100.0)
    prompt = {"method": "reward", "smoothing_s": 0, "hysteresis": 0}
    settings = METHODS["reward"].settings.model_validate(prompt | keys)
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


class Beta:
    """An envelope of noise from 15 to 30 Hz, and a reward stream with `keys` that reads it."""

    def __init__(self, zscore=False, **keys):
        self.envelope = stage_of("envelope", band_hz=[15, 30], zscore=zscore)
        settings = METHODS["reward"].settings.model_validate({"method": "reward"} | keys)
        self.reward = build_stage(
            settings, Context(self.envelope.layout, None, {}, (self.envelope,))
        )
        self._rng = np.random.default_rng(5)
        self.run(4)
        self.envelope.trained(self.envelope.training_job()(frozenset()))

    def run(self, seconds, gain=1):
        parts = 1e-8 * gain * self._rng.standard_normal((10 * seconds, 100, 1))
        blocks = (self.envelope.process(SampleBlock(part, np.zeros(100))) for part in parts)
        rows = np.vstack([self.reward.process(block).data for block in blocks])
        return dict(zip(self.reward.layout.channels, rows.T, strict=True))

    def baseline(self, seconds, gain=1):
        self.envelope.scorer.start()
        self.run(seconds, gain)
        self.envelope.scorer.stop()


def test_success_is_steady_by_default_and_the_level_stays_prompt():
    steady, prompt = Beta().run(80), Beta(smoothing_s=0, hysteresis=0).run(80)
    flips = [np.count_nonzero(np.diff(each["success"])) / 80 for each in (steady, prompt)]
    print(
        f"Figures: flips a second {flips}; rewards {steady['rewards'][-1]}, {prompt['rewards'][-1]}"
    )
    assert flips[0] < 2 and flips[1] > 10
    assert steady["rewards"][-1] > 40 and prompt["rewards"][-1] < 2
    assert steady["success"].mean() == pytest.approx(0.5, abs=0.1)
    assert np.corrcoef(steady["level"][3000:], prompt["value"][3000:])[0, 1] > 0.97


def test_success_ends_only_well_short_of_the_threshold():
    stage = reward(rule="fixed", level=0, hysteresis=0.5)
    judged(stage, np.resize([1, -1], 1000).repeat(5))
    assert judged(stage, [0.4, 0.6, -0.4, -0.6, 0.4])["success"].tolist() == [0, 1, 1, 0, 0]


@pytest.mark.parametrize("zscore", [False, True])
def test_a_threshold_from_the_baseline_shows_the_learning_that_a_sliding_one_hides(zscore):
    shares = {}
    for rule in ("baseline", "percentile"):
        beta = Beta(zscore, rule=rule, share=0.3)
        beta.baseline(5, gain=5)  # another person's
        beta.baseline(60)
        beta.reward.reset()
        before, _, after = beta.run(60), beta.run(30, 1.3), beta.run(30, 1.3)
        shares[rule] = [each["success"].mean() for each in (before, after)]
        assert (np.ptp(np.r_[before["threshold"], after["threshold"]]) == 0) == (rule == "baseline")
    assert shares["baseline"][0] == pytest.approx(0.3, abs=0.1) and shares["baseline"][1] > 0.75
    assert shares["percentile"][1] == pytest.approx(0.3, abs=0.12)


def test_a_baseline_that_was_given_up_or_loaded_sets_no_threshold():
    beta = Beta(rule="baseline")
    beta.baseline(5)
    level = beta.run(1)["threshold"][-1]
    beta.envelope.scorer.start()
    beta.run(5, gain=5)
    beta.envelope.scorer.abandon()
    assert beta.run(1)["threshold"][-1] == level and not beta.reward.report().warnings
    beta.envelope.scorer.adopt(beta.envelope.scorer.baseline.model_copy())
    beta.run(3)
    assert "until a baseline is taken" in beta.reward.report().warnings[0]
    with pytest.raises(RtmegError, match="no envelope or power above it"):
        reward(rule="baseline")
