"""The tracker that removes a new burst until a fit knows it."""

import numpy as np
import pytest

from rtmeg.methods.dssp import constants as c
from rtmeg.methods.dssp.tracking import SubspaceTracker, TrackingBasis

SIZE, OUTSIDE = 60, 20


def plain_basis():
    """White noise, where interference favours the first channels and the brain the others."""
    outside = np.where(np.arange(SIZE) < OUTSIDE, 1, 1e-4)
    shapes = np.array([outside, 1.001 - outside, np.ones(SIZE)])
    shapes /= shapes.mean(1, keepdims=True)
    same, ones = np.eye(SIZE, dtype=np.float32), np.ones(SIZE)
    return TrackingBasis(same, same, shapes, outside, np.zeros((0, SIZE)), ones > 0, ones, 1.0)


@pytest.mark.parametrize("sfreq", [250, 1000, 5000])
def test_catching_up_teaches_as_much_as_following_every_sample(sfreq):
    rng, count, block = np.random.default_rng(3), round(c.TAIL_S * sfreq), round(0.02 * sfreq)
    field = rng.standard_normal(SIZE) * (np.arange(SIZE) < OUTSIDE)
    course = 30 * np.sin(2 * np.pi * 4 * np.arange(count + block) / sfreq)
    course[-block:] = 0.8  # so weak that one block hardly shows its field
    artifact = np.outer(course, field)
    past, now = np.split(artifact + rng.standard_normal(artifact.shape), [count])
    quick, slow, blind = (SubspaceTracker(plain_basis(), np.zeros(SIZE), sfreq) for _ in range(3))
    quick.catch_up(past)
    slow(past)
    left = [abs(np.mean((now - each(now)) @ field)) for each in (quick, slow, blind)]
    assert left[0] < 2 * left[1] < left[2] / 10


@pytest.mark.parametrize("count", [1, 19, 20, 21, 45, 370, 1850])
def test_catching_up_takes_two_small_eigenproblems_at_most(count, monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda x: sizes.append(len(x)) or eigh(x))
    tracker = SubspaceTracker(plain_basis(), np.zeros(SIZE), 5000 if count > 370 else 1000)
    tracker.catch_up(np.random.default_rng(0).standard_normal((count, SIZE)))
    assert 1 <= len(sizes) <= 2
    assert max(sizes) <= c.TRACKED + 100
