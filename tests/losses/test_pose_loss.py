"""The loss on relative poses."""

import warnings
from contextlib import nullcontext

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from simsync_torch.errors import SimSyncWarning
from simsync_torch.geometry.transforms import rigid
from simsync_torch.losses import (
    pose_loss,
)
from simsync_torch.model.simsync import SimSync
from simsync_torch.sync.solution import Solution
from simsync_torch.synthetic.room import render_room
from support.estimates import gradient, scaled, solution, trajectory


@pytest.mark.parametrize("factor", [1e-12, 0.3, 1e9])
def test_pose_loss_ignores_the_world_frame_and_scale_of_both_trajectories(factor):
    poses, truth, world = trajectory(seed=1), trajectory(seed=2), trajectory(1, seed=3)
    expected = pose_loss(solution(poses), truth)
    assert expected > 0.5
    assert torch.isclose(pose_loss(solution(poses), scaled(world @ truth, factor)), expected)
    assert torch.isclose(pose_loss(solution(scaled(world @ poses, factor)), truth), expected)


def test_pose_loss_of_a_known_rotation_is_its_angle():
    truth = torch.eye(4, dtype=torch.float64).repeat(2, 1, 1)
    poses = truth.clone()
    poses[1, :3, :3] = torch.from_numpy(Rotation.from_rotvec([0, 0.1, 0]).as_matrix())
    poses[1, 0, 3] = 0.01  # Against a still reference, translation does not count.
    with pytest.warns(SimSyncWarning, match="only rotations"):
        loss = pose_loss(solution(poses), truth, rotation_weight=1)
    assert loss.item() == pytest.approx(0.1, 2e-3)


def test_an_estimate_that_never_moves_pays_in_full():
    truth = trajectory()
    poses = scaled(truth, 0).requires_grad_()
    loss = pose_loss(solution(poses), truth)
    assert 0.8 < loss <= 1
    gradient(loss, poses)


def test_a_translation_term_that_fades_away_is_named():
    truth = trajectory()
    creeping = solution(scaled(trajectory(seed=1), 1e-3))
    with pytest.warns(SimSyncWarning, match="estimate hardly moves"):
        faded = pose_loss(creeping, truth, rotation_weight=0, scene_depth=4.0)
    with warnings.catch_warnings(action="error"):
        assert pose_loss(creeping, truth, rotation_weight=0, scene_depth=4e-3) > 1000 * faded
        assert pose_loss(creeping, truth, rotation_weight=0, scene_depth=4.0, metric=True) > 0.8


@pytest.mark.filterwarnings("ignore:pose_loss compares only rotations")
@pytest.mark.parametrize("travel", [1.0, 0.0])
def test_pose_loss_and_its_gradient_vanish_at_the_truth(travel):
    truth = scaled(trajectory(), travel)
    poses = truth.clone().requires_grad_()
    loss = pose_loss(solution(poses), trajectory(1, seed=3) @ truth)
    assert loss < 1e-12
    assert gradient(loss, poses).abs().max() < 1e-8


def test_pose_loss_skips_unsolved_frames_and_missing_references():
    poses, truth = trajectory(seed=1).requires_grad_(), trajectory(seed=2)
    truth[0] = torch.nan
    loss = pose_loss(solution(poses, [True, True, False, True, True]), truth)
    assert torch.isclose(loss, pose_loss(solution(poses[[1, 3, 4]]), truth[[1, 3, 4]]))
    assert not gradient(loss, poses)[[0, 2]].any()


def test_a_clip_with_nothing_solved_does_not_dilute_its_batch():
    poses, truth = trajectory(3, seed=1), trajectory(3, seed=2)
    batch = solution(torch.stack([poses, poses]), [[True] * 3, [True, False, False]])
    expected = pose_loss(solution(poses), truth)
    assert torch.isclose(pose_loss(batch, torch.stack([truth, truth])), expected)


def test_pose_loss_agrees_with_finite_differences():
    poses, truth = trajectory(3, seed=1).requires_grad_(), trajectory(3, seed=2)
    assert torch.autograd.gradcheck(lambda poses: pose_loss(solution(poses), truth), poses)


def test_the_pose_loss_of_a_long_recording_needs_no_table_of_all_pairs():
    count = 20_000  # All pairs of rotations would take 14 GB.
    truth = torch.eye(4).repeat(count, 1, 1)
    truth[:, 0, 3] = torch.linspace(0, 10, count)
    poses = truth.clone()
    poses[:, :3, 3] *= 3

    def loss():
        solved = torch.ones(count, dtype=torch.bool)
        return pose_loss(Solution(poses, torch.ones(count), solved, None), truth)

    assert loss() < 1e-4
    poses[count // 2 :, 1, 3] += 5
    assert loss() > 1e-2


def test_the_metric_pose_loss_counts_the_unit_and_not_the_world_frame():
    truth = torch.eye(4, dtype=torch.float64).repeat(2, 1, 1)
    truth[1, 0, 3] = 2
    elsewhere = trajectory(1, seed=3) @ truth
    assert pose_loss(solution(truth), elsewhere, metric=True) < 1e-12
    too_long = solution(scaled(truth, 1.3))
    assert pose_loss(too_long, elsewhere, metric=True).item() == pytest.approx(0.3, 1e-3)

    poses = trajectory(3, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda poses: pose_loss(solution(poses), trajectory(3, seed=2), metric=True), poses
    )


@pytest.mark.parametrize("metric", [False, True])
def test_a_map_reference_counts_in_float64_and_is_named_once_float32_has_spoilt_it(metric):
    poses, truth = solution(trajectory(seed=1).float()), trajectory(seed=2)
    on_map = truth.clone()
    on_map[:, :3, 3] += 5e6
    expected = pose_loss(poses, truth, metric=metric)
    assert pose_loss(poses, on_map, metric=metric).item() == pytest.approx(expected.item(), 1e-5)
    with pytest.warns(SimSyncWarning, match="float64"):
        assert pose_loss(poses, on_map.float(), metric=metric) < expected


def test_a_float64_reference_never_reaches_a_device_that_may_lack_that_type(monkeypatch):
    # The meta device stands for MPS. It has neither values nor autocast.
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())

    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
                return False
            result = operator(*args, **(kwargs or {}))
            tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
            assert not any(each.is_meta and each.dtype == torch.float64 for each in tensors)
            return result

    poses, truth = solution(trajectory()).to("meta", torch.float32), trajectory()
    with NoDoubles():
        assert pose_loss(poses, truth).is_meta


@pytest.mark.filterwarnings("ignore:pose_loss compares only rotations")
@pytest.mark.parametrize("metric", [False, True])
def test_a_still_clip_with_noise_has_no_gradient_that_dwarfs_a_moving_ones(metric):
    room = render_room(4, size=(120, 160))
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 1, 5, stride=4), nn.Softplus())

    def gradient_norm(images, truth):
        images = (images / 255 + 0.01 * torch.randn(images.shape)).clamp(0, 1)
        out = SimSync(network)(images, room.intrinsics)
        assert out.solved.all()
        loss = pose_loss(out, truth, metric=metric)
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(loss, network.parameters())]
        ).norm()

    jitter = rigid(torch.eye(3).expand(4, 3, 3), 1e-4 * torch.randn(4, 3))
    still = gradient_norm(room.images[[0] * 4], jitter)
    assert still < 3 * gradient_norm(room.images, room.poses)
