import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.rotations import nearest_rotation, rotation_angle
from simsync_torch.geometry.transforms import Similarity, invert, rigid
from simsync_torch.geometry.umeyama import umeyama
from support.rotations import exp_rotation

VECTORS = torch.tensor([[0, 0, 0], [1e-9, 0, 0], [0.3, -1, 2], [0, np.pi, 0]], dtype=torch.float64)
MOTION = Similarity(torch.tensor(1.7).double(), exp_rotation(VECTORS[2]), VECTORS[2] + 4)
POINTS = torch.from_numpy(np.random.default_rng(0).normal(size=(20, 3)))


def test_skew_matrices_and_angles_agree_with_scipy():
    expected = Rotation.from_rotvec(VECTORS.numpy())
    np.testing.assert_allclose(exp_rotation(VECTORS), expected.as_matrix(), atol=1e-14)
    np.testing.assert_allclose(rotation_angle(exp_rotation(VECTORS)), expected.magnitude())


def test_the_angle_has_a_finite_gradient_at_zero_and_half_a_turn():
    vectors = VECTORS.clone().requires_grad_()
    rotation_angle(exp_rotation(vectors)).sum().backward()
    assert vectors.grad.isfinite().all()


def test_the_nearest_rotation_to_a_reflection_flips_its_weakest_axis():
    torch.testing.assert_close(nearest_rotation(torch.tensor([3.0, -1, 2]).diag()), torch.eye(3))


def test_inverses_and_products_undo_a_motion():
    torch.testing.assert_close((MOTION.inverse() @ MOTION)(POINTS), POINTS)
    pose = rigid(MOTION.rotation, MOTION.translation)
    torch.testing.assert_close(invert(pose), pose.inverse())


def test_umeyama_ignores_points_without_weight():
    target, weights = MOTION(POINTS), torch.linspace(1, 2, 20)
    target[:5], weights[:5] = 100, 0
    torch.testing.assert_close(vars(umeyama(POINTS, target, weights)), vars(MOTION))


def test_umeyama_without_scale_agrees_with_scipy():
    target, weights = MOTION(POINTS) + POINTS.sin().flip(0), torch.linspace(1, 2, 20).double()
    centred = [x - weights @ x / weights.sum() for x in (target, POINTS)]
    expected, _ = Rotation.align_vectors(*centred, weights)
    fit = umeyama(POINTS, target, weights, with_scale=False)
    np.testing.assert_allclose(fit.rotation, expected.as_matrix())
    assert fit.scale == pytest.approx(1)
