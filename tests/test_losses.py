"""The losses, on solutions that are made by hand."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.transforms import rigid
from simsync_torch.losses import (
    anchor_loss,
    depth_loss,
    pose_loss,
    reprojection_loss,
    triangulation_loss,
)
from simsync_torch.matching.matches import Matches
from simsync_torch.model.estimate import Estimate
from simsync_torch.model.simsync import SimSync
from simsync_torch.sync.solution import Solution
from simsync_torch.synthetic.room import render_room


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def trajectory(frames=5, seed=0):
    rotations = Rotation.from_rotvec(0.1 * noise(frames, 3, seed=seed).numpy()).as_matrix()
    return rigid(torch.from_numpy(rotations), 0.2 * noise(frames, 3, seed=seed + 100))


def scaled(poses, factor):
    return rigid(poses[..., :3, :3], factor * poses[..., :3, 3])


def solution(poses, solved=None):
    ones = torch.ones_like(poses[..., 0, 0])
    return Solution(poses, ones, ones.bool() if solved is None else torch.tensor(solved), None)


def gradient(loss, leaf):
    (result,) = torch.autograd.grad(loss, leaf)
    assert result.isfinite().all()
    return result


def scene():
    """An exact estimate of three frames with unequal depth scales."""
    poses, scales = trajectory(3), torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
    world = 0.5 * noise(20, 3) + torch.tensor([0, 0, 4])
    points = (world - poses[:, None, :3, 3]) @ poses[:, :3, :3] / scales[:, None, None]
    edges = torch.tensor([[0, 1], [2, 1]])
    return Estimate(
        poses,
        scales,
        torch.ones(3, dtype=torch.bool),
        None,
        depth=noise(3, 6, 8).exp(),
        matches=Matches(edges, None, None, None),
        inliers=torch.ones(2, 20, dtype=torch.bool),
        points_i=points[edges[:, 0]].requires_grad_(),
        points_j=points[edges[:, 1]],
        intrinsics=torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]).expand(3, 3, 3),
    )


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


def test_losses_keep_their_precision_under_autocast_and_follow_the_device():
    poses, truth, depth = trajectory(seed=1).float(), trajectory(seed=2).float(), noise(4, 4).exp()
    estimate = replace(scene(), poses=poses[:3], scales=torch.ones(3))

    def losses():
        return (
            pose_loss(solution(poses), truth),
            reprojection_loss(estimate),
            depth_loss(depth, depth.T),
        )

    expected = losses()
    with torch.autocast("cpu"), torch.device("meta"):
        assert losses() == expected


def test_reprojection_loss_vanishes_for_an_exact_estimate():
    estimate = scene()
    loss = reprojection_loss(estimate)
    assert loss < 1e-20
    assert gradient(loss, estimate.points_i).abs().max() < 1e-9


def test_reprojection_loss_of_a_known_offset():
    points = torch.tensor([0.0, 0, 2], dtype=torch.float64).expand(2, 20, 3)
    estimate = replace(
        scene(),
        poses=torch.eye(4, dtype=torch.float64).expand(3, 4, 4),
        scales=torch.ones(3, dtype=torch.float64),
        points_i=points,
        points_j=points + torch.tensor([0.02, 0, 0]),
    )
    assert reprojection_loss(estimate, tolerance=0.01).item() == pytest.approx(math.log(2))


def test_reprojection_loss_skips_outliers_and_unsolved_frames():
    estimate = scene()
    estimate.points_j[0, :5] *= -1
    estimate.inliers[0, :5] = False
    estimate.poses[2] = torch.eye(4)
    assert reprojection_loss(estimate) > 0.1
    estimate.solved[2] = False
    assert reprojection_loss(estimate) < 1e-20


def test_depth_loss_ignores_each_maps_scale_its_holes_and_its_resolution():
    depth = noise(2, 6, 8).exp().requires_grad_()
    truth = (depth.detach() * torch.tensor([3, 1e-3])[:, None, None]).kron(torch.ones(1, 2, 2))
    truth[:, :2], truth[:, 2:4], truth[:, 4:6] = 0, torch.nan, torch.inf
    loss = depth_loss(depth, truth)
    assert loss < 1e-12
    assert gradient(loss, depth).abs().max() < 1e-8


def test_depth_and_anchor_losses_of_known_ratios():
    depth, truth = torch.tensor([[1.0, 3.0]]).exp(), torch.ones(1, 2, requires_grad=True)
    assert depth_loss(depth, truth).item() == pytest.approx(1, 1e-3)
    assert anchor_loss(depth, truth).item() == pytest.approx(2, 1e-3)
    assert not anchor_loss(depth, truth).requires_grad


@pytest.mark.parametrize("loss", [depth_loss, anchor_loss])
def test_depth_of_unsolved_frames_is_skipped(loss):
    estimate = replace(scene(), solved=torch.tensor([True, True, False]))
    truth = estimate.depth.clone()
    truth[2] = 1
    assert loss(estimate, truth) == 0
    assert loss(estimate.depth, truth) > 0.1


def test_with_nothing_solved_every_loss_is_a_zero_in_the_graph():
    estimate = replace(scene(), solved=torch.zeros(3, dtype=torch.bool))
    for loss, leaf in [
        (lambda: pose_loss(estimate, trajectory(3, seed=1)), estimate.poses),
        (lambda: reprojection_loss(estimate), estimate.points_i),
        (lambda: depth_loss(estimate, torch.ones(3, 6, 8)), estimate.depth),
        (lambda: anchor_loss(estimate, torch.ones(3, 6, 8)), estimate.depth),
    ]:
        leaf.requires_grad_()
        assert loss() == 0
        assert not gradient(loss(), leaf).any()


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: pose_loss(trajectory(), trajectory()), "solution"),
        (lambda: pose_loss(scene(), trajectory(4)), "true_poses"),
        (lambda: pose_loss(scene(), trajectory(3).numpy()), "true_poses"),
        (lambda: pose_loss(scene(), trajectory(3), rotation_weight=-1), "rotation_weight"),
        (lambda: reprojection_loss(solution(trajectory())), "estimate"),
        (lambda: reprojection_loss(scene(), tolerance=0), "tolerance"),
        (lambda: triangulation_loss(seen()), "adjust=True"),
        (lambda: triangulation_loss(seen(), trajectory(4)), "true_poses"),
        (lambda: triangulation_loss(seen(), trajectory(3), min_parallax=0), "min_parallax"),
        (lambda: pose_loss(scene(), trajectory(3), scene_depth=0), "scene_depth"),
        (lambda: depth_loss(scene(), torch.ones(2, 6, 8)), "true_depth"),
        (lambda: anchor_loss(torch.ones(8), torch.ones(8)), "start_depth"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(SimSyncError, match=named):
        call()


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


def seen(unit=1.0):
    """`scene` with its keypoints, whose given depth is in this unit."""
    estimate = scene()
    edges, camera = estimate.matches.edges, estimate.intrinsics[0].double()
    ends = torch.stack([estimate.points_i.detach(), estimate.points_j], dim=1)
    pixels = (ends / ends[..., 2:] @ camera.T)[..., :2]
    depth = unit * ends[..., 2] * estimate.scales[edges, None]
    return replace(
        estimate,
        matches=Matches(edges, pixels[:, 0], pixels[:, 1], torch.ones(2, 20)),
        intrinsics=camera.expand(3, 3, 3),
        given_depth_i=depth[:, 0].requires_grad_(),
        given_depth_j=depth[:, 1],
    )


def test_triangulation_loss_is_the_log_ratio_to_the_true_depth_in_any_world_frame():
    exact, truth = seen(), trajectory(1, seed=3) @ trajectory(3)
    assert triangulation_loss(exact, truth) < 1e-12
    assert gradient(triangulation_loss(exact, truth), exact.given_depth_i).abs().max() < 1e-8
    assert triangulation_loss(seen(2), truth).item() == pytest.approx(math.log(2), 1e-3)
    assert triangulation_loss(seen(2), scaled(truth, 2)) < 1e-12


def test_triangulation_loss_teaches_the_outliers_of_the_solve_and_its_unsolved_frames():
    estimate = seen(2)
    estimate.inliers[:], estimate.solved[:] = False, False
    loss = triangulation_loss(estimate, trajectory(3))
    assert (gradient(loss, estimate.given_depth_i) > 0).all()


def test_triangulation_loss_skips_false_matches_holes_and_frames_without_reference():
    estimate, truth = seen(), trajectory(3)
    estimate.matches.keypoints_j[0, :3] += 80
    estimate.matches.keypoints_j[0, 3] = torch.nan
    estimate.given_depth_j[0, 4] = 0
    estimate.given_depth_j[1] *= 3
    assert triangulation_loss(estimate, truth) > 0.1
    truth[2] = torch.nan
    loss = triangulation_loss(estimate, truth)
    assert loss < 1e-12
    gradient(loss, estimate.given_depth_i)


def test_a_camera_that_only_turns_teaches_no_depth():
    estimate = seen(2)
    loss = triangulation_loss(estimate, scaled(trajectory(3), 0))
    assert loss == 0
    assert not gradient(loss, estimate.given_depth_i).any()


def test_triangulation_loss_can_ignore_each_maps_scale():
    estimate = seen(2)
    estimate.given_depth_j[:] *= 5  # Frame 1.
    assert triangulation_loss(estimate, trajectory(3), metric=False) < 1e-12
    estimate.given_depth_j[0] *= 2
    assert triangulation_loss(estimate, trajectory(3), metric=False) > 0.1


def test_without_poses_it_takes_the_adjusted_ones_in_any_unit_and_with_their_lens():
    estimate = replace(seen(2), adjusted=torch.tensor(True))
    for pixels in (estimate.matches.keypoints_i, estimate.matches.keypoints_j):
        offsets = pixels - torch.tensor([320, 240])
        pixels += 0.3 * offsets * (offsets / 500).square().sum(-1, keepdim=True)
    assert triangulation_loss(estimate) > 1e-3
    estimate = replace(estimate, distortion=torch.full((3,), 0.3, dtype=torch.float64))
    assert triangulation_loss(estimate) < 1e-10
    estimate.given_depth_j[:] *= 2
    assert triangulation_loss(estimate) > 0.3
    assert triangulation_loss(replace(estimate, adjusted=torch.tensor(False))) == 0


def test_adjustment_alone_points_flat_depth_towards_the_truth():
    room = render_room(4, size=(120, 160), step=0.2)
    log_depth = (0.01 * noise(4, 120, 160).float()).requires_grad_()
    out = SimSync(depth_kind="relative", adjust=True)(
        room.images, room.intrinsics, depth=log_depth.exp()
    )
    pull = -gradient(triangulation_loss(out), log_depth)
    needed = (room.depth / room.depth[pull != 0].median()).log()
    assert (pull * needed).sum() > 0.7 * (pull * needed).abs().sum()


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
