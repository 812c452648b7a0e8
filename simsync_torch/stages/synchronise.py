"""Solve the semidefinite program: every frame's pose and depth scale, with a certificate."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import pad

from simsync_torch.errors import SimSyncWarning
from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.scene.scene import Scene
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solution import Certificate, Solution

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Synchronise:
    """With `largest_part`, a batch of one gets that part of its graph solved, not frame 0's."""

    layer: SyncLayer
    largest_part: bool = False

    def __call__(self, scene: Scene) -> Scene:
        lifted = scene.inlier_points
        if self.largest_part:
            return replace(scene, solution=solve_largest_part(lifted, self.layer))
        points = lifted.points_i, lifted.points_j
        solution = self.layer(*points, lifted.edges, lifted.weights, lifted.num_frames)
        return replace(scene, solution=_padded(solution, scene.observations.shape[1]))


def _padded(solution: Solution, count: int) -> Solution:
    """Frames that are padding in every clip are added, unsolved."""
    poses, missing = solution.poses, count - solution.solved.shape[1]
    if not missing:
        return solution
    identities = torch.eye(4, dtype=poses.dtype, device=poses.device)
    return replace(
        solution,
        poses=torch.cat([poses, identities.expand(len(poses), missing, 4, 4)], dim=1),
        scales=pad(solution.scales, (0, missing), value=1.0),
        solved=pad(solution.solved, (0, missing)),
    )


def solve_largest_part(lifted: Lifted, layer: SyncLayer) -> Solution:
    """Solve the largest set of frames that determine each other, in a batch of one.

    The first of them is the world, and the certificate is theirs.
    """
    edges = lifted.edges[0].cpu().numpy()
    live = (lifted.weights[0] > 0).any(1).cpu().numpy()
    untried = np.ones(lifted.intrinsics.shape[1], bool)
    best = _nothing(len(untried))
    while True:
        labels = component_labels(edges[live & untried[edges].all(1)], len(untried))
        frames = labels == np.bincount(labels).argmax()
        if frames.sum() <= max(1, int(best.solved.sum())):
            return best
        part = _solve(lifted, layer, frames)
        # The part's first frame may hang on too little to fix the rest. Then try without it.
        untried &= ~part.solved[0].numpy()
        while 1 < int(part.solved.sum()) < frames.sum():
            frames = part.solved[0].numpy()
            part = _solve(lifted, layer, frames)
        if part.solved.sum() > max(1, int(best.solved.sum())):
            best = part


def _solve(lifted: Lifted, layer: SyncLayer, frames: Mask) -> Solution:
    edges = lifted.edges[0].cpu().numpy()
    inside = torch.from_numpy(frames[edges].all(1)).to(lifted.weights.device)
    exact = torch.float32 if inside.device.type == "mps" else torch.float64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not solved", SimSyncWarning)  # `explain` says more.
        part: Solution = layer(
            lifted.points_i.to(exact),
            lifted.points_j.to(exact),
            torch.from_numpy(np.cumsum(frames)[edges] - 1),
            lifted.weights * inside[:, None],
            num_frames=int(frames.sum()),
        )
    whole, chosen = _nothing(len(frames)), torch.from_numpy(frames)
    whole.poses[:, chosen] = part.poses.cpu().double()
    whole.scales[:, chosen] = part.scales.cpu().double()
    whole.solved[:, chosen] = part.solved.cpu()
    certificate = Certificate(*(value.cpu() for value in vars(part.certificate).values()))
    return replace(whole, certificate=certificate)


def _nothing(count: int) -> Solution:
    poses = torch.from_numpy(np.tile(np.eye(4), (1, count, 1, 1)))
    zero = poses.new_zeros(1)
    scales = poses[..., 3, 3].clone()
    return Solution(poses, scales, scales == 0, Certificate(zero, zero, zero, zero.bool()))
