"""Solving the largest part of a graph that may have fallen apart, and explaining the rest."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncWarning
from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.scene.reconstruction import View
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solution import Certificate, Solution

FEW_FEATURES = 20
Mask = NDArray[np.bool_]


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


def explain(
    solved: Mask, views: Sequence[View], edges: NDArray[np.int64], with_depth: Mask, kept: Mask
) -> dict[int, str]:
    """The first stage at which each unsolved frame was lost.

    Args:
        edges: [E, 2] the pairs that matched.
        with_depth, kept: [E] those that have matches with depth, and with inliers.
    """
    matched, lifted, linked = (
        np.isin(np.arange(len(solved)), pairs) for pairs in (edges, edges[with_depth], edges[kept])
    )
    labels = component_labels(edges[kept], len(solved))
    sizes, main = np.bincount(labels), labels[solved.argmax()] if solved.any() else None

    def reason(frame: int) -> str:
        view = views[frame]
        if not matched[frame] and len(view.keypoints) < FEW_FEATURES:
            return "It has too few features: it may be blank, dark or blurred."
        if not matched[frame]:
            return "It matches no other frame."
        if not lifted[frame]:
            return "None of its matches has depth in both frames."
        if not linked[frame]:
            return "Its matches were too few, or were rejected as outliers."
        if main is not None and labels[frame] != main:
            size = sizes[labels[frame]]
            return f"It is in a group of {size} frames that no matches link to the solved ones."
        return "Its matches are too few or too nearly collinear to fix its pose."

    return {frame: reason(frame) for frame in np.flatnonzero(~solved).tolist()}
