"""Gaps in timestamps, whatever the chunks in which they come."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtmeg.inputs.gaps import GapFinder

STEPS = st.one_of(
    st.floats(-0.02, 0.02), st.floats(-3, 3), st.sampled_from([0.001, 0.003, np.nan, np.inf])
)
RUNS = st.one_of(st.integers(1, 30), st.integers(900, 2500))


def gaps_in(timestamps, cuts=()):
    finder, found, start = GapFinder(1000, 0.05), {}, 0
    for part in np.split(timestamps, sorted(cuts)):
        if len(part):
            found |= {start + index: lost for index, lost in finder(part).items()}
        start += len(part)
    return found


def stamped(runs):
    """Regular runs at 1 kHz, each after a step that is off by so many seconds."""
    parts, time = [], 100.0
    for step, count in runs:
        parts.append(time + step + np.arange(count) / 1000)
        time = parts[-1][-1] + 0.001 if np.isfinite(step) else time + count / 1000
    return np.concatenate(parts)


@settings(max_examples=60)
@given(st.lists(st.tuples(STEPS, RUNS), min_size=1, max_size=8), st.data())
def test_the_same_timestamps_give_the_same_gaps_however_they_are_cut(runs, data):
    timestamps = stamped(runs)
    cuts = data.draw(st.sets(st.integers(0, len(timestamps)), max_size=40))
    whole = gaps_in(timestamps)
    assert gaps_in(timestamps, cuts) == whole
    assert gaps_in(timestamps, range(0, len(timestamps), 10)) == whole


@pytest.mark.parametrize("size", [1, 10, 333, 5000])
def test_counted_timestamps_show_a_single_missing_sample(size):
    timestamps = stamped([(0, 2000), (0.001, 2000), (0.003, 10), (0.01, 10), (0.5, 10), (-9, 5)])
    assert gaps_in(timestamps, range(0, 5000, size)) == {2000: 1, 4000: 3, 4020: 500, 4030: 0}


def test_long_jittery_chunks_that_meet_exactly_by_chance_make_no_gap():
    steps = [0, -0.004, 0.004, 0, 0.006, -0.005, 0, 0, 0.008]
    assert gaps_in(stamped([(step, 1000) for step in steps])) == {}
