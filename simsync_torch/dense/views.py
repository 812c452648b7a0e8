"""Posed images, and where one's pixels fall in another."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from simsync_torch.dense.filters import halve
from simsync_torch.dense.lens import Lens, Size


@dataclass(frozen=True)
class Cameras:
    """B lenses, and their poses [B, 4, 4], camera to world.

    The poses are on the CPU in float64: the world's origin may be far.
    """

    lens: Lens
    poses: Tensor


@dataclass(frozen=True)
class Views(Cameras):
    """With their grey images [B, 1, H, W] in [0, 1], NaN where nothing may be used."""

    grey: Tensor

    @property
    def size(self) -> Size:
        return self.grey.shape[2], self.grey.shape[3]

    def halved(self) -> "Views":
        return replace(self, grey=halve(self.grey))


@dataclass(frozen=True)
class Transfer:
    """A reference's pixel with ray r and inverse depth ρ lies along R r + ρ t from a source.

    Attributes:
        rotated: [B, 3, 1, h, w] R r.
        translation: [B, 3, 1, 1, 1] t.
        lens: the source's.
    """

    rotated: Tensor
    translation: Tensor
    lens: Lens

    @staticmethod
    def between(reference: Cameras, source: Cameras, rays: Tensor) -> "Transfer":
        """For the reference's rays [B, 3, h, w]."""
        source_from_world = source.poses[:, :3, :3].mT
        baseline = reference.poses[:, :3, 3:] - source.poses[:, :3, 3:]
        motion = source_from_world @ torch.cat([reference.poses[:, :3, :3], baseline], 2)
        x, y, z, t = motion.to(rays.dtype).to(rays.device)[..., None, None].unbind(2)
        # Not a matrix product, which TF32 would round to a pixel in a thousand.
        rotated = z.addcmul(x, rays[:, :1]).addcmul_(y, rays[:, 1:2])
        return Transfer(rotated[:, :, None], t[:, :, None], source.lens)

    def pixels(self, inverse_depth: Tensor) -> Tensor:
        """[B, 2, K, h, w] where the source sees the pixels, under K maps [B, K, h, w]."""
        return self.lens.project(self.rotated + self.translation * inverse_depth[:, None])

    def parallax(self, inverse_depth: Tensor, size: Size) -> Tensor:
        """[B, 1, h, w] by how many pixels of that size the source's pixel moves for a unit of ρ."""
        at = self.rotated[:, :, 0] + self.translation[:, :, 0] * inverse_depth
        t, z = self.translation[:, :, 0], at[:, 2:]
        x, y = (t[:, :2] * z - at[:, :2] * t[:, 2:]).split(1, 1)
        # The lens is taken to keep angles, as a fisheye does and a pinhole does near its axis.
        across = at[:, :1] * t[:, 1:2] - at[:, 1:2] * t[:, :1]
        turn = (x * x + y * y + across * across).sqrt_() / (at * at).sum(1, keepdim=True)
        return turn * self.lens.focal_px(size).view(-1, 1, 1, 1)

    def push(self, inverse_depth: Tensor) -> Tensor:
        """The inverse depth [B, 1, h, w] in the source of the points at ρ."""
        return inverse_depth / (self.rotated[:, 2] + inverse_depth * self.translation[:, 2])

    def pull_back(self, inverse_depth: Tensor) -> Tensor:
        """The ρ [B, 1, h, w] at which each ray has the given inverse depth in the source."""
        rotated_z, t_z = self.rotated[:, 2], self.translation[:, 2]
        return inverse_depth * rotated_z / (1 - inverse_depth * t_z)


def framed(maps: Tensor) -> Tensor:
    """[B, C, H, W] with NaN in its outermost pixels, so that `sample` gives NaN out of view."""
    return pad(maps[..., 1:-1, 1:-1], (1, 1, 1, 1), value=torch.nan)


def sample(maps: Tensor, pixels: Tensor, mode: str = "bilinear") -> Tensor:
    """[B, C K, h, w] the values of maps [B, C, H, W] at pixels [B, 2, K, h, w]."""
    grid = pixels.flatten(2, 3).permute(0, 2, 3, 1)
    values = grid_sample(maps, grid, mode, padding_mode="border", align_corners=False)
    return values.view(len(maps), -1, *pixels.shape[-2:])
