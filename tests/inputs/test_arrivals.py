"""Timestamps from the count of samples and the times at which they arrive."""

import numpy as np
import pytest

from rtmeg.inputs.fieldtrip.arrivals import ArrivalClock
from rtmeg.inputs.gaps import GapFinder
from rtmeg.inputs.rate import rate_warning


def stamped(arrivals, block):
    """Timestamps at 1 kHz for blocks that arrive at these times."""
    timer, stamps = ArrivalClock(1000, 0.05), []
    for index, now in enumerate(arrivals):
        timer.arrived(block * (index + 1), now)
        stamps.append(timer.stamps(block * index + np.arange(block)))
    return np.concatenate(stamps)


@pytest.mark.parametrize("block", [29, 80, 1000])
@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_timestamps_follow_the_scanner_through_jitter_and_drift(block, drift):
    truth = 50 + np.arange(block * (300_000 // block)) / 1000 * (1 + drift)
    delays = np.random.default_rng(0).exponential(0.003, len(truth) // block)
    delays[::50] += 0.9 * min(block / 1000, 0.2)
    stamps = stamped(np.maximum.accumulate(truth[block - 1 :: block] + delays), block)
    assert (np.diff(stamps) > 0).all() and not GapFinder(1000, 0.05)(stamps)
    assert abs(stamps - truth)[5000:].max() < (0.002 if block < 100 else 0.008)


@pytest.mark.parametrize(("lost", "within"), [(80, 2200), (400, 0), (5000, 0)])
def test_samples_that_the_bridge_lost_show_as_a_gap(lost, within):
    arrivals = 50 + 0.08 * np.arange(200) + (np.arange(200) >= 100) * lost / 1000
    stamps = stamped(arrivals + np.random.default_rng(0).exponential(0.002, 200), 80)
    ((place, count),) = GapFinder(1000, 0.05)(stamps).items()
    assert 8000 <= place <= 8000 + within and count == pytest.approx(lost, abs=15)


@pytest.mark.parametrize("block", [29, 80, 1000])
def test_a_wrong_rate_makes_no_gap_and_shows_in_the_timestamps(block):
    stamps = stamped(50 + np.arange(60_000 // block) * block / 930, block)
    assert not GapFinder(1000, 0.05)(stamps)
    assert "about 930 samples" in rate_warning("a", 1000, stamps[20_000:])


def test_samples_that_were_not_seen_to_arrive_are_stamped_by_their_count():
    timer = ArrivalClock(1000, 0.05)
    timer.arrived(1000, 51)
    timer.arrived(2000, 52.9, seen=False)
    np.testing.assert_allclose(timer.stamps(np.array([1000, 1999])), [51.001, 52])
