"""From the relaxation back to rotations."""

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.sync.problem import Point, Problem
from simsync_torch.sync.tangent import SMALLEST_SCALE


def round_to_rotations(problem: Problem, blocks: Tensor, scales: Tensor) -> Point:
    """The paper's rounding: keep X's three leading eigenvectors, and project each block.

    Args:
        blocks: [B, N, r, 3] a factor of X = BᵀB.
        scales: [B, N], kept where the problem's scales are fixed.

    Returns:
        Proper rotations, relative to frame 0, with zero translations.
    """
    # Where frames have very different scales, the largest alone would choose the subspace.
    balanced = blocks * problem.sizes.sqrt()[..., None, None]
    leading = torch.linalg.eigh((balanced @ balanced.mT).sum(1)).eigenvectors[..., -3:]
    projected = leading.mT[:, None] @ blocks
    relative = projected[:, :1].mT @ projected

    free = problem.graph.free
    identity = torch.eye(3, dtype=blocks.dtype, device=blocks.device)
    rotations = torch.where(free[..., None, None], nearest_rotation(relative), identity)
    if problem.free_scales:
        lengths = torch.linalg.matrix_norm(relative) / 3**0.5
        scales = torch.where(free, lengths.clamp_min(SMALLEST_SCALE), 1)
    return Point(rotations, scales, torch.zeros_like(rotations[..., 0]))
