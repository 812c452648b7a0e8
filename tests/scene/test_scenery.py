from dataclasses import replace

import numpy as np
import pytest

from simsync_torch.scene.reconstruction import View
from simsync_torch.scene.scenery import without_sky


@pytest.mark.parametrize(("error", "top"), [(0.005, 0), (0.15, 100)], ids=["sensor", "network"])
def test_only_a_guessed_depth_loses_what_is_above_all_features(error, top):
    random = np.random.default_rng(0)
    keypoints = random.uniform((0, 100), (320, 240), (2000, 2)).astype(np.float32)
    cloud = np.c_[np.mgrid[:320:4, :240:4].reshape(2, -1).T, np.full(4800, 5)].astype(np.float32)
    cloud[-1, 2] = 50
    colours = np.zeros((4800, 3), np.uint8)
    view = View(keypoints, np.full(2000, 5, np.float32), colours[:2000], cloud, colours)
    given = replace(view, depth=2 * view.depth * np.exp(random.normal(0, error, 2000)))
    kept = without_sky([view], [given])[0].cloud
    assert kept[:, 1].min() == top and kept[:, 2].max() == 5
    assert (kept[:, 1] >= 120).sum() == (cloud[:, 1] >= 120).sum() - 1
