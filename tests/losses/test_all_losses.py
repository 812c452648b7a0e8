"""What every loss must do."""

from dataclasses import replace

import pytest
import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.losses import (
    anchor_loss,
    depth_loss,
    pose_loss,
    reprojection_loss,
    triangulation_loss,
)
from support.estimates import gradient, noise, scene, seen, solution, trajectory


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
