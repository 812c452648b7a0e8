"""An edge's matches, summed into one 8×8 matrix. Nothing later depends on their number."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

CPU_CHUNK = 1 << 15
"""Matches handled at a time on a CPU: their float64 copies then stay in its cache."""
DEVICE_CHUNK = 1 << 23


def edge_moments(points_i: Tensor, points_j: Tensor, weights: Tensor) -> Tensor:
    """Sum w z zᵀ over each edge's matches in float64, where z = [p; 1; −q; −1].

    With T = [sR | t], the edge then costs tr([Tᵢ Tⱼ] M [Tᵢ Tⱼ]ᵀ). The backward pass is written by
    hand so that no float64 copy of the matches is kept for it.

    Args:
        points_i, points_j: [E, K, 3] matched points p and q, each in its own camera.
        weights: [E, K], 0 for padding.

    Returns:
        [E, 8, 8]
    """
    return _EdgeMoments.apply(points_i, points_j, weights)


class _EdgeMoments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points_i: Tensor, points_j: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(points_i, points_j, weights)
        moments = weights.new_empty(len(weights), 8, 8, dtype=torch.float64)
        for rows in chunks(len(weights), weights.shape[1], weights.device):
            stacked = _stack(points_i[rows], points_j[rows], weights[rows])
            moments[rows] = (weights[rows, None] * stacked).bmm(stacked.mT)
        return moments

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        points_i, points_j, weights = given = ctx.saved_tensors
        grad_i, grad_j, grad_weights = (
            torch.empty_like(part) if needed else None
            for part, needed in zip(given, ctx.needs_input_grad, strict=True)
        )
        for rows in chunks(len(weights), weights.shape[1], weights.device):
            stacked = _stack(points_i[rows], points_j[rows], weights[rows])
            pull = (grad[rows] + grad[rows].mT).bmm(stacked)
            if grad_i is not None:
                grad_i[rows] = (weights[rows, None] * pull[:, :3]).mT
            if grad_j is not None:
                grad_j[rows] = (-weights[rows, None] * pull[:, 4:7]).mT
            if grad_weights is not None:
                grad_weights[rows] = (pull * stacked).sum(1) / 2
        return grad_i, grad_j, grad_weights


def chunks(count: int, width: int, device: torch.device) -> list[slice]:
    """Slices of `count` rows, each row as large as `width` matches."""
    step = max(1, (CPU_CHUNK if device.type == "cpu" else DEVICE_CHUNK) // max(1, width))
    return [slice(start, start + step) for start in range(0, count, step)]


def _stack(points_i: Tensor, points_j: Tensor, weights: Tensor) -> Tensor:
    """The vectors z as [E, 8, K], and 0 for padding."""
    stacked = weights.new_empty(len(weights), 8, weights.shape[1], dtype=torch.float64)
    stacked[:, :3], stacked[:, 3] = points_i.mT, 1
    stacked[:, 4:7], stacked[:, 7] = -points_j.mT, -1
    # Select, never multiply: padding may hold NaN, and 0 * NaN is NaN.
    return stacked.masked_fill_(weights[:, None] == 0, 0)


@dataclass(frozen=True)
class Clouds:
    """The statistics of each edge's two point clouds."""

    weight: Tensor  # [E] Σ w
    scatter: Tensor  # [E, 2, 3, 3] Σ w (p − p̄)(p − p̄)ᵀ, for each end
    cross: Tensor  # [E, 3, 3] Σ w (p − p̄)(q − q̄)ᵀ
    inertia: Tensor  # [E, 2] Σ w ‖p − p̄‖²
    size: Tensor  # [E, 2] Σ w ‖p‖²

    @classmethod
    def of(cls, moments: Tensor) -> "Clouds":
        """Only the weight, the inertia and the size are differentiable."""
        sums, squares = moments[:, :, 3], moments.diagonal(0, 1, 2)
        means = sums / sums[:, 3:4]
        both = torch.stack([squares - sums * means, squares]).view(2, -1, 2, 4)
        inertia, size = both[..., :3].sum(3)
        centred = moments.detach() - sums.detach()[:, :, None] * means.detach()[:, None]
        return cls(
            sums[:, 3], own_blocks(centred)[..., :3, :3], -centred[:, :3, 4:7], inertia, size
        )

    def are_extended(self, tolerance: float) -> Tensor:
        """[E]: neither cloud is a single point, so the edge gives a ratio of scales."""
        return (self.inertia > tolerance * self.size).all(-1)

    def span_planes(self, tolerance: float) -> Tensor:
        """[E]: if they are extended, neither cloud is collinear: the edge gives a relative pose."""
        # λ₁λ₂ + λ₁λ₃ + λ₂λ₃ over λ₁ + λ₂ + λ₃ is near λ₂ when that is small.
        flatness = 1 - (self.scatter / self.inertia[..., None, None]).square().sum((-2, -1))
        return (flatness * self.inertia > 2 * tolerance * self.size).all(-1)


def own_blocks(moments: Tensor) -> Tensor:
    """Each end's diagonal block: [E, 8, 8] to [E, 2, 4, 4]."""
    return moments.view(-1, 2, 4, 2, 4).diagonal(0, 1, 3).permute(0, 3, 1, 2)
