"""Each fit against the true geometry, with PoseLib and as on a machine that has none."""

import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.two_view import ransac

TOLERANCE, TRIALS = 0.002, (50, 500)
TURN, STEP = Rotation.from_rotvec([0.05, -0.2, 0.1]).as_matrix(), np.array([0.8, 0.1, 0.2])
WRONG = 30


@pytest.fixture(autouse=True, params=["poselib", "opencv"])
def library(request, monkeypatch):
    if request.param == "opencv":
        monkeypatch.setitem(sys.modules, "poselib", None)
    else:
        pytest.importorskip("poselib")
    ransac._poselib.cache_clear()
    yield
    ransac._poselib.cache_clear()


def two_views(flat=False, seed=0):
    random = np.random.default_rng(seed)
    points = random.uniform([-2, -2, 3], [2, 2, 7], (120, 3))
    if flat:
        points[:, 2] = 4 + 0.3 * points[:, 0]
    moved = points @ TURN.T + STEP
    a, b = (p[:, :2] / p[:, 2:] + random.normal(0, 3e-4, (120, 2)) for p in (points, moved))
    b[:WRONG] = random.uniform(-0.6, 0.6, (WRONG, 2))
    return a, b, points


def assert_finds_the_inliers(fit):
    assert fit.inliers[WRONG:].mean() > 0.95 and fit.inliers[:WRONG].sum() <= 2


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_relative_pose(flat, seed):
    fit = ransac.relative_pose(*two_views(flat, seed)[:2], TOLERANCE, TRIALS)
    assert_finds_the_inliers(fit)
    assert Rotation.from_matrix(fit.matrix[:, :3] @ TURN.T).magnitude() < np.radians(0.5)
    direction = fit.matrix[:, 3] / np.linalg.norm(fit.matrix[:, 3])
    np.testing.assert_allclose(direction, STEP / np.linalg.norm(STEP), atol=0.03)


def test_absolute_pose():
    fit = ransac.absolute_pose(*two_views()[1:], TOLERANCE, TRIALS)
    assert_finds_the_inliers(fit)
    np.testing.assert_allclose(fit.matrix, np.c_[TURN, STEP], atol=0.005)


def test_fundamental_matrix():
    fit = ransac.fundamental(*two_views()[:2], TOLERANCE, TRIALS)
    assert_finds_the_inliers(fit)
    essential = np.cross(STEP, TURN.T).T
    cosine = (fit.matrix * essential).sum() / np.linalg.norm(fit.matrix) / np.linalg.norm(essential)
    assert abs(cosine) > 0.999


def test_homography():
    fit = ransac.homography(*two_views(flat=True)[:2], TOLERANCE, TRIALS)
    assert_finds_the_inliers(fit)
    true = TURN + np.outer(STEP, [-0.3, 0, 1]) / 4
    np.testing.assert_allclose(fit.matrix / fit.matrix[2, 2], true / true[2, 2], atol=0.005)


@pytest.mark.parametrize("count", [3, 20])
def test_matches_that_are_all_one_point_raise_nothing(count):
    same = np.full((count, 2), 0.1)
    for fit in ransac.relative_pose, ransac.fundamental, ransac.homography:
        assert fit(same, same, TOLERANCE, TRIALS).inliers.shape == (count,)
    fit = ransac.absolute_pose(same, np.ones((count, 3)), TOLERANCE, TRIALS)
    assert fit.inliers.shape == (count,)
