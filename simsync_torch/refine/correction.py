"""A few numbers a frame that correct its depth: a shift of inverse depth, and a smooth gain."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted, project, unproject
from simsync_torch.geometry.transforms import take_frames
from simsync_torch.sync.precision import full_precision

WAVES = 5
"""Cosines along each side of the image. The gain has the square of this many coefficients."""

_MARGIN = 0.1  # of the cosines' domain on each side of the image, which frees the slope there
_LEAST_SHARE = 0.1  # no shift takes more than the rest of a pixel's inverse depth


@dataclass(frozen=True)
class DepthCorrection:
    """Corrects each frame's depth z at the position (u, v) of its image to z', where

        m / z' = (1 + eᵃ (m / z − 1)) exp(−Σₖₗ gₖₗ cos(πku) cos(πlv)).

    The first factor is a shift of inverse depth, rescaled to leave the depth m where it is. It
    is 1 + eᵃ (x − 1) rather than x + b so that no a turns near and far around. The correction
    itself is constant, and differentiable in what it is applied to.

    Attributes:
        contrast: [B, N] a.
        gain: [B, N, WAVES, WAVES] g.
        pivot: [B, N] m, a typical depth of the frame.
        intrinsics: [B, N, 3, 3].
        image_size: [B, N, 2] width and height.
    """

    contrast: Tensor
    gain: Tensor
    pivot: Tensor
    intrinsics: Tensor
    image_size: Tensor

    def points(self, points: Tensor, frames: Tensor) -> Tensor:
        """Move [B, E, K, 3] points, in the cameras `frames` [B, E], along their rays."""
        with full_precision(points.device):
            return self.move(points, frames, self.waves_at(points, frames))

    def matches(self, lifted: Lifted) -> Lifted:
        """Move both ends of every match."""
        i, j = map(self.points, (lifted.points_i, lifted.points_j), lifted.edges.unbind(-1))
        return replace(lifted, points_i=i, points_j=j)

    def samples(self, samples: Tensor, frame: int) -> Tensor:
        """The corrected z [K] of the (x, y, z) [K, 3] of one frame, in a batch of one."""
        given = samples.to(self.pivot)
        points = unproject(given[:, :2], given[:, 2], self.intrinsics[0, frame])
        moved = self.points(points[None, None], given.new_full((1, 1), frame, dtype=torch.long))
        return moved[0, 0, :, 2].to(samples).where(samples[:, 2] > 0, 0)

    def maps(self, depth: Tensor) -> Tensor:
        """Correct [B, N, h, w] maps that cover the images. Holes come back as 0."""
        with full_precision(depth.device):
            down, across = (
                _cosines((torch.arange(cells, device=depth.device).to(self.gain) + 0.5) / cells)
                for cells in depth.shape[-2:]
            )
            dtype = torch.promote_types(depth.dtype, torch.float32)
            parts = depth, self.contrast.expm1(), self.pivot, down @ self.gain, across.mT
            return _CorrectedMaps.apply(*(part.to(dtype) for part in parts))

    def waves_at(self, points: Tensor, frames: Tensor) -> Tensor:
        """[B, E, K, WAVES²] the gain's basis where points are seen. No correction changes it."""
        pixels = project(points, take_frames(self.intrinsics, frames).to(points))
        shares = (pixels + 0.5) / take_frames(self.image_size, frames)[..., None, :]
        across, down = _cosines(shares.clamp(0, 1)).unbind(-2)
        return (down[..., :, None] * across[..., None, :]).flatten(-2)

    def move(self, points: Tensor, frames: Tensor, waves: Tensor) -> Tensor:
        """`points`, for a caller that has kept `waves_at` them."""
        contrast, gain, pivot = (
            take_frames(part, frames).to(points) for part in (self.contrast, self.gain, self.pivot)
        )
        factor = _shift_factor(pivot[..., None] / points[..., 2], contrast[..., None])
        return points * (factor[..., None] * (waves @ gain.flatten(-2)[..., None]).exp())

    def magnification(self, points: Tensor, frames: Tensor) -> Tensor:
        """[B, E, K] ∂ log z' / ∂ log z at uncorrected points, short of the shift's limit."""
        contrast, pivot = (take_frames(x, frames)[..., None] for x in (self.contrast, self.pivot))
        return contrast.exp() * _shift_factor(pivot / points[..., 2], contrast)

    def contrast_slopes(self, points: Tensor, frames: Tensor) -> Tensor:
        """[B, E, K] ∂ log z' / ∂a, likewise. ∂ log z' / ∂g is `waves_at` the points."""
        beyond = points[..., 2] / take_frames(self.pivot, frames)[..., None] - 1
        return beyond * self.magnification(points, frames)


class _CorrectedMaps(torch.autograd.Function):
    """z exp(rows · columns) / (1 + c (1 − z / m)), in place: a batch's maps are large."""

    @staticmethod
    def forward(
        ctx: Any, depth: Tensor, change: Tensor, pivot: Tensor, rows: Tensor, columns: Tensor
    ) -> Tensor:
        change, pivot = change[..., None, None], pivot[..., None, None]
        corrected = depth.contiguous().nan_to_num(0, 0, 0).clamp_min_(0)
        divisor = torch.addcmul(1 + change, corrected, -change / pivot).clamp_min_(_LEAST_SHARE)
        corrected.div_(divisor)
        gain = torch.mm(rows.flatten(0, 2), columns, out=divisor.view(-1, depth.shape[-1])).exp_()
        corrected.mul_(gain.view(depth.shape))
        ctx.save_for_backward(depth, corrected, change, pivot)
        return corrected

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        depth, corrected, change, pivot = ctx.saved_tensors
        divisor = torch.addcmul(1 + change, depth, -change / pivot)
        magnification = torch.where(divisor > _LEAST_SHARE, (1 + change) / divisor, 1)
        by_depth = torch.where(corrected > 0, grad * magnification * corrected / depth, 0)
        return by_depth, None, None, None, None


def _cosines(shares: Tensor) -> Tensor:
    """[...] positions from 0 to 1 along a side of the image, to [..., WAVES]."""
    orders = torch.arange(WAVES, device=shares.device)
    return torch.cos(torch.pi * (_MARGIN + (1 - 2 * _MARGIN) * shares[..., None]) * orders)


def _shift_factor(nearness: Tensor, contrast: Tensor) -> Tensor:
    """z' / z under the shift alone, where nearness = m / z."""
    return 1 / (1 + contrast.expm1() * (1 - 1 / nearness)).clamp_min(_LEAST_SHARE)
