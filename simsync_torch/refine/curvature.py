"""The preconditioner of refinement: the Gauss-Newton Hessian of a loss taken through the layer.

Bending all frames' depth alike changes the loss very little, since the poses follow. Plain descent
takes hundreds of steps along such valleys; with this Hessian it takes a few.

Let H be the loss's Hessian in poses and parameters, and C the pose rows of the Hessian of the
layer's own cost. The layer keeps its poses optimal, so a step d obeys C d = 0, and solves

    [H  Cᵀ] [d]   [g]
    [C  0 ] [λ] = [0],

which is as sparse as the graph. This only turns the steps: the gradient g comes from the layer.
"""

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.rotations import hat
from simsync_torch.geometry.transforms import Similarity

MOST_COUPLED = 8000
"""Unknowns a clip that are coupled across frames. In a longer clip, the finest waves are not."""

_POSE = 7  # translation, rotation and log scale
_HIDDEN = 2 * _POSE  # a frame's unknowns before its parameters: its multipliers, and its pose
_LEAST_COUPLED = _HIDDEN + 4
_SLACK = 1e-7  # on C d = 0, so that the system has a factorisation in any order
_CHUNK_MATCHES = 4096


def edge_blocks(
    i_from_j: Similarity,
    points_j: Tensor,
    slopes: tuple[Tensor, Tensor],
    stiffness: Tensor,
    weights: Tensor,
    free_scale: bool,
) -> Tensor:
    """Each edge's part of the system, in float64 on the CPU.

    Args:
        i_from_j: [E] maps between the cameras, whose points should be of about unit size.
        points_j: [E, K, 3].
        slopes: [E, K, P] for each end: its log depth's derivative in its frame's parameters.
        stiffness: [E, K, 3] the loss's curvature in x / z, y / z and log z of camera i. It must be
            0 for a match that lands behind that camera.
        weights: [E, K] the layer's, for distances in camera i's unit.

    Returns:
        [E, 2, 14 + P, 2, 14 + P] in frame i's unknowns, then frame j's.
    """
    linear = i_from_j.scale[:, None, None] * i_from_j.rotation
    parts = linear, i_from_j(points_j), points_j, *slopes, stiffness, weights
    size = max(_CHUNK_MATCHES // points_j.shape[1], 1)
    chunks = zip(*(part.split(size) for part in parts), strict=True)
    return torch.cat([_blocks(free_scale, *(x.cpu().double() for x in chunk)) for chunk in chunks])


def _blocks(
    free_scale: bool,
    linear: Tensor,
    moved: Tensor,
    points: Tensor,
    slopes_i: Tensor,
    slopes_j: Tensor,
    stiffness: Tensor,
    weights: Tensor,
) -> Tensor:
    identity = torch.eye(3, dtype=points.dtype, device=points.device)

    def motions(at: Tensor, slopes: Tensor) -> Tensor:
        """[E, K, 3, 7 + P] how points move with their frame's pose and parameters."""
        rigid = identity.expand(*at.shape, 3), -hat(at)
        stretches = free_scale * at[..., None], at[..., None] * slopes[..., None, :]
        return torch.cat([*rigid, *stretches], dim=-1)

    gaps = torch.stack([-motions(moved, slopes_i), linear[:, None] @ motions(points, slopes_j)], -2)
    depth = moved[..., 2:].where(moved[..., 2:] > 0, 1)
    by_gap = (identity - (moved / depth - identity[2])[..., None] * identity[2]) / depth[..., None]
    errors = ((stiffness.sqrt()[..., None] * by_gap) @ gaps.flatten(-2)).flatten(1, 2)
    pulls = (weights[..., None, None, None] * gaps[..., :_POSE]).flatten(-2).flatten(1, 2)

    count, width = len(gaps), gaps.shape[-1]
    hessian = (errors.mT @ errors).view(count, 2, width, 2, width)
    optimality = (pulls.mT @ gaps.flatten(-2).flatten(1, 2)).view(count, 2, _POSE, 2, width)
    blocks = gaps.new_zeros(count, 2, _POSE + width, 2, _POSE + width)
    blocks[:, :, _POSE:, :, _POSE:] = hessian
    blocks[:, :, :_POSE, :, _POSE:] = optimality
    blocks[:, :, _POSE:, :, :_POSE] = optimality.permute(0, 3, 4, 1, 2)
    return blocks


class Curvature:
    """Turns a gradient g into the step d, under a unit prior on poses and parameters.

    Args:
        blocks: from `edge_blocks`, with each frame's parameters from coarse to fine.
        edges: [E, 2] indices into the frames of the whole batch.
        shape: the number of clips, and of frames in each.
    """

    def __init__(self, blocks: Tensor, edges: Tensor, shape: tuple[int, int]) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self._width = width = blocks.shape[-1]
        size = shape[0] * shape[1] * width
        end, unknown = np.divmod(np.arange(2 * width), width)
        coupled = unknown < max(MOST_COUPLED // shape[1], _LEAST_COUPLED)
        own = (end[:, None] == end) & ~coupled[:, None] & ~coupled
        rows, columns = np.nonzero(own | (coupled[:, None] & coupled))
        places = (edges.cpu().numpy()[:, end] * width + unknown).astype(np.int32)
        entries = blocks.flatten(3).flatten(1, 2).numpy()[:, rows, columns].ravel()
        matrix = sparse.csc_array(
            (entries, (places[:, rows].ravel(), places[:, columns].ravel())), shape=(size, size)
        )
        diagonal = np.where(np.arange(size) % width < _POSE, -_SLACK, 1 + 1e-10 * matrix.diagonal())
        self._factor = splu(
            matrix + sparse.diags_array(diagonal, format="csc"),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def __call__(self, gradients: Tensor) -> Tensor:
        """[B, N P] to [B, N P]."""
        by_frame = gradients.cpu().numpy().reshape(-1, self._width - _HIDDEN)
        unknowns = self._factor.solve(np.pad(by_frame, ((0, 0), (_HIDDEN, 0))).ravel())
        steps = unknowns.reshape(-1, self._width)[:, _HIDDEN:]
        return torch.from_numpy(steps.reshape(gradients.shape)).to(gradients)
