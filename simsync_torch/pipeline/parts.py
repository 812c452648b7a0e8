"""Solving the largest part of a graph that may have fallen apart, and explaining the rest."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from simsync_torch.errors import SimSyncWarning
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.pipeline.reconstruction import View
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solution import Certificate, Solution

FEW_FEATURES = 20
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Part:
    """The solution of some frames, laid out over all N. The first of them is the world."""

    poses: NDArray[np.float64]  # [N, 4, 4]
    scales: NDArray[np.float64]  # [N]
    solved: Mask  # [N]
    certificate: Certificate  # for the solved frames


def solve_largest_part(lifted: Lifted, layer: SyncLayer) -> Part:
    """Solve the largest set of frames that determine each other, in a batch of one."""
    edges = lifted.edges[0].cpu().numpy()
    live = (lifted.weights[0] > 0).any(1).cpu().numpy()
    untried = np.ones(lifted.intrinsics.shape[1], bool)
    best = _nothing(len(untried))
    while True:
        labels = _components(edges[live & untried[edges].all(1)], len(untried))
        frames = labels == np.bincount(labels).argmax()
        if frames.sum() <= max(1, best.solved.sum()):
            return best
        part = _solve(lifted, layer, frames)
        # The part's first frame may hang on too little to fix the rest. Then try without it.
        untried &= ~part.solved
        while 1 < part.solved.sum() < frames.sum():
            frames = part.solved
            part = _solve(lifted, layer, frames)
        if part.solved.sum() > max(1, best.solved.sum()):
            best = part


def _solve(lifted: Lifted, layer: SyncLayer, frames: Mask) -> Part:
    edges = lifted.edges[0].cpu().numpy()
    inside = torch.from_numpy(frames[edges].all(1)).to(lifted.weights.device)
    exact = torch.float32 if inside.device.type == "mps" else torch.float64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not solved", SimSyncWarning)  # `explain` says more.
        solution: Solution = layer(
            lifted.points_i[0].to(exact),
            lifted.points_j[0].to(exact),
            torch.from_numpy(np.cumsum(frames)[edges] - 1),
            lifted.weights[0] * inside[:, None],
            num_frames=int(frames.sum()),
        )
    whole = _nothing(len(frames))
    whole.poses[frames] = solution.poses.cpu().numpy()
    whole.scales[frames] = solution.scales.cpu().numpy()
    whole.solved[frames] = solution.solved.cpu().numpy()
    certificate = Certificate(*(part.cpu() for part in vars(solution.certificate).values()))
    return Part(whole.poses, whole.scales, whole.solved, certificate)


def _nothing(count: int) -> Part:
    zero = torch.from_numpy(np.zeros(()))
    certificate = Certificate(zero, zero, zero, zero.bool())
    return Part(
        np.tile(np.eye(4), (count, 1, 1)), np.ones(count), np.zeros(count, bool), certificate
    )


def _components(edges: NDArray[np.int64], count: int) -> NDArray[np.int32]:
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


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
    labels = _components(edges[kept], len(solved))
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
