"""Solutions and estimates whose losses are known."""

from dataclasses import replace

import torch
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.transforms import rigid
from simsync_torch.matching.matches import Matches
from simsync_torch.model.estimate import Estimate
from simsync_torch.sync.solution import Solution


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
