"""A few numbers a frame that correct its depth: a shift of inverse depth, and a smooth gain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import has_depth
from simsync_torch.linalg.precision import full_precision

WAVES = 5
"""Cosines along each side of the image. The gain has the square of this many coefficients."""

_MARGIN = 0.1  # of the cosines' domain on each side of the image, which frees the slope there
_LEAST_SHARE = 0.1  # no shift takes more than the rest of a pixel's inverse depth


@dataclass(frozen=True)
class DepthCorrection:
    """Corrects each frame's depth z at the position (u, v) of its image to z', where

        m / z' = (1 + eᵃ (m / z − 1)) exp(−Σₖₗ gₖₗ cos(πku) cos(πlv)).

    The first factor is a shift of inverse depth, rescaled to leave the depth m where it is. It
    is 1 + eᵃ (x − 1) rather than x + b so that no a turns near and far around.

    Attributes:
        contrast: [B, N] a.
        gain: [B, N, WAVES, WAVES] g.
        pivot: [B, N] m, a typical depth of the frame.
        image_size: [B, N, 2] width and height.
    """

    contrast: Tensor
    gain: Tensor
    pivot: Tensor
    image_size: Tensor

    def of_frame(self, index: int) -> "DepthCorrection":
        parts = self.contrast, self.gain, self.pivot, self.image_size
        return DepthCorrection(*(part[:, index, None] for part in parts))

    def at(self, pixels: Tensor, depth: Tensor, frames: Tensor) -> Tensor:
        """[P] z' of [P, 2] pixels in [P] frames that count through the batch. Holes are 0."""
        parts = self.contrast, self.gain.flatten(2), self.pivot, self.image_size
        contrast, gain, pivot, size = (part.flatten(0, 1)[frames].to(depth) for part in parts)
        depth = depth.where(known := has_depth(depth), 0)
        log_gain = (waves(pixels.where(known[:, None], 0), size) * gain).sum(-1)
        return depth * shift_factor(depth / pivot, contrast) * log_gain.exp()

    def maps(self, depth: Tensor) -> Tensor:
        """Correct [B, N, h, w] maps that cover the images. Holes come back as 0."""
        dtype = torch.promote_types(depth.dtype, torch.float32)
        parts = depth.nan_to_num(0, 0, 0).relu(), self.contrast, self.gain, self.pivot
        depth, contrast, gain, pivot = (part.to(dtype) for part in parts)
        down, across = (
            _cosines((torch.arange(cells, device=depth.device).to(dtype) + 0.5) / cells)
            for cells in depth.shape[-2:]
        )
        with full_precision(depth.device):
            gains = (down @ gain @ across.mT).exp()
        return (
            depth * gains * shift_factor(depth / pivot[..., None, None], contrast[..., None, None])
        )


def waves(pixels: Tensor, image_size: Tensor) -> Tensor:
    """[..., WAVES²] the gain's basis at [..., 2] pixels, which is also ∂ log z' / ∂g."""
    across, down = _cosines(((pixels + 0.5) / image_size).clamp(0, 1)).unbind(-2)
    return (down[..., :, None] * across[..., None, :]).flatten(-2)


def wave_frequencies(like: Tensor) -> Tensor:
    """[WAVES²] k² + l² of each wave."""
    squares = torch.arange(WAVES, device=like.device).to(like.dtype).square()
    return (squares[:, None] + squares).flatten()


def shift_factor(farness: Tensor, contrast: Tensor) -> Tensor:
    """z' / z under the shift alone, where farness = z / m.

    Short of its limit, ∂ log z' / ∂ log z is eᵃ times this, and ∂ log z' / ∂a is z / m − 1 times
    that.
    """
    change = contrast.expm1()
    return torch.addcmul(1 + change, farness, -change).clamp_min(_LEAST_SHARE).reciprocal()


def _cosines(shares: Tensor) -> Tensor:
    """[...] positions from 0 to 1 along a side of the image, to [..., WAVES]."""
    orders = torch.arange(WAVES, device=shares.device)
    return torch.cos(torch.pi * (_MARGIN + (1 - 2 * _MARGIN) * shares[..., None]) * orders)
