"""Rigid and similarity transforms."""

from dataclasses import dataclass

import torch
from torch import Tensor


def rigid(rotations: Tensor, translations: Tensor) -> Tensor:
    """The matrices [R t; 0 1]: [..., 3, 3] and [..., 3] to [..., 4, 4]."""
    top = torch.cat([rotations, translations[..., None]], dim=-1)
    bottom = torch.eye(4, dtype=top.dtype, device=top.device)[3:]
    return torch.cat([top, bottom.expand(*top.shape[:-2], 1, 4)], dim=-2)


def invert(poses: Tensor) -> Tensor:
    """The inverses of rigid [..., 4, 4] matrices."""
    rotations = poses[..., :3, :3].mT
    return rigid(rotations, -(rotations @ poses[..., :3, 3:])[..., 0])


def take_frames(values: Tensor, frames: Tensor) -> Tensor:
    """Look up per-frame values [B, N, ...] at indices [B, E], giving [B, E, ...]."""
    return values[torch.arange(len(values), device=values.device)[:, None], frames]


@dataclass(frozen=True)
class Similarity:
    """The maps p ↦ s R p + t."""

    scale: Tensor  # [...]
    rotation: Tensor  # [..., 3, 3]
    translation: Tensor  # [..., 3]

    @classmethod
    def from_poses(cls, poses: Tensor, scales: Tensor) -> "Similarity":
        """From rigid poses [..., 4, 4] and depth scales [...]."""
        return cls(scales, poses[..., :3, :3], poses[..., :3, 3])

    def __call__(self, points: Tensor) -> Tensor:
        """Map [..., K, 3] points."""
        linear = self.scale[..., None, None] * self.rotation
        return points @ linear.mT + self.translation[..., None, :]

    def __matmul__(self, first: "Similarity") -> "Similarity":
        """The map that applies `first`, then this one."""
        translation = self(first.translation[..., None, :])[..., 0, :]
        return Similarity(self.scale * first.scale, self.rotation @ first.rotation, translation)

    def inverse(self) -> "Similarity":
        translation = -(self.translation[..., None, :] @ self.rotation)[..., 0, :]
        return Similarity(1 / self.scale, self.rotation.mT, translation / self.scale[..., None])

    def take(self, frames: Tensor) -> "Similarity":
        """Of [B, N] maps, those at the indices [B, E]."""
        parts = self.scale, self.rotation, self.translation
        return Similarity(*(take_frames(part, frames) for part in parts))
