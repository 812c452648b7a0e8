"""The losses at the matches: reprojection and triangulation."""

import math
from dataclasses import replace

import pytest
import torch

from simsync_torch.losses import (
    reprojection_loss,
    triangulation_loss,
)
from simsync_torch.model.simsync import SimSync
from simsync_torch.synthetic.room import render_room
from support.estimates import gradient, noise, scaled, scene, seen, trajectory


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
