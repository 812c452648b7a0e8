import numpy as np
import pytest

from simsync_torch.dense.plan import Layout

COUNT = 31


def drive(step):
    """Straight ahead, seeing a road from 10 m on and, with most of its points, the distance."""
    poses = np.tile(np.eye(4), (COUNT, 1, 1))
    poses[:, 2, 3] = step * np.arange(COUNT)
    z = np.r_[np.linspace(10, 16, 16), np.linspace(40, 80, 48)]
    seeds = np.tile(np.c_[np.resize([-4, 4], 64), np.full(64, 1.6), z], (COUNT, 1, 1))
    return Layout(poses, np.zeros(COUNT, int), np.tile([0.85, 0.26], (COUNT, 1)), seeds)


def test_three_key_frames_see_a_road_before_it_is_20_m_away():
    keys = drive(1.5).key_frames(np.arange(COUNT))
    assert 10 + 2 * 1.5 * np.diff(keys).max() < 20


@pytest.mark.parametrize(("step", "most"), [(0.1, 4), (5.0, 11)])
def test_key_frames_stay_few(step, most):
    assert len(drive(step).key_frames(np.arange(COUNT))) <= most
