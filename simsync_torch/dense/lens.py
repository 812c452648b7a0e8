"""Cameras as tensors, in the coordinates of `grid_sample`, which hold at every resolution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.geometry.camera import Camera

Size = tuple[int, int]  # height, width

_TABLE = 129  # Rays are exact on a grid of this many a side, and good to 0.1 px in between.
_NEAREST = 1e-6  # A point behind the camera is taken to lie at this z, far outside the image.


@dataclass(frozen=True)
class Lens:
    """B cameras. The image spans −1 to 1 from edge to edge, in x and in y.

    Attributes:
        focal, centre: [B, 2] in those coordinates.
        distorted: the camera whose distortion they all have, or None for pinholes.
        shutter: [B, 3] the ω of a rolling one, as in `geometry.deviation`.
    """

    focal: Tensor
    centre: Tensor
    distorted: Camera | None = None
    shutter: Tensor | None = None

    @staticmethod
    def pinhole(intrinsics: Tensor, size: Size) -> "Lens":
        """From matrices [B, 3, 3] in the pixels of images of that size."""
        half = intrinsics.new_tensor(size[::-1]) / 2
        focal = intrinsics.diagonal(dim1=1, dim2=2)[:, :2]
        return Lens((focal / half).float(), ((intrinsics[:, :2, 2] + 0.5) / half - 1).float())

    @staticmethod
    def of(cameras: Sequence[Camera], device: torch.device) -> "Lens":
        """Pinholes, or one distorted camera several times."""
        # An image of 2×2 pixels differs from these coordinates by a shift alone.
        small = np.array([camera.resized(2, 2).matrix for camera in cameras], np.float32)
        plain = Lens.pinhole(torch.from_numpy(small).to(device), (2, 2))
        return Lens(plain.focal, plain.centre, cameras[0] if cameras[0].distortion else None)

    def focal_px(self, size: Size) -> Tensor:
        """[B] the focal length in the pixels of a map of that size."""
        return self.focal[:, 0] * size[1] / 2

    def rays(self, size: Size) -> Tensor:
        """[B, 3, h, w] the point at z = 1 that each pixel sees; NaN where the lens has none."""
        if self.distorted is not None:
            xy = _distorted_rays(self.distorted, size, self.focal.device)[:, :2]
            xy = xy.expand(len(self.focal), -1, -1, -1)
        else:
            y, x = ((2 * torch.arange(n, device=self.focal.device) + 1) / n - 1 for n in size)
            grid = torch.stack(torch.meshgrid(x, y, indexing="xy"))
            xy = (grid - self.centre[..., None, None]) / self.focal[..., None, None]
        if self.shutter is not None:
            xy = xy - _rolling(xy[:, :1], xy[:, 1:], self.shutter)
        return torch.cat([xy, torch.ones_like(xy[:, :1])], 1)

    def project(self, points: Tensor) -> Tensor:
        """[B, 2, ...] where points [B, 3, ...] appear. Those out of view land beyond ±1."""
        xy = points[:, :2] * points[:, 2:].clamp_min(_NEAREST).reciprocal_()
        shape = (-1, 2, *[1] * (points.ndim - 2))
        if self.shutter is not None:
            x, y = xy.clamp(-2, 2).split(1, 1)  # Far out of view, it would fold back.
            # The row that counts is the one at which the point is seen.
            row = y / (1 + self.shutter[:, :1].view(-1, 1, *shape[2:]))
            xy += _rolling(x, row, self.shutter)
        if self.distorted is not None:
            xy = _distort(xy, self.distorted)
        return xy.mul_(self.focal.view(shape)).add_(self.centre.view(shape))


def _rolling(x: Tensor, y: Tensor, shutter: Tensor) -> Tensor:
    """[B, 2, ...] `geometry.deviation.shutter` times ω, for rays [B, 1, ...], in few passes."""
    pitch, yaw, roll = shutter.view(-1, 3, *[1] * (x.ndim - 2)).split(1, 1)
    along = (x * yaw).addcmul_(y, pitch, value=-1)
    across = (x * along).add_(yaw).addcmul_(y, roll, value=-1)
    return torch.cat([across, along.mul_(y).sub_(pitch).addcmul_(x, roll)], 1).mul_(y)


def _distort(xy: Tensor, camera: Camera) -> Tensor:
    """`Camera.distort` for [B, 2, ...] points at z = 1.

    Beyond the image a polynomial folds back into it, so there the distortion is held constant.
    """
    x, y = xy[:, :1], xy[:, 1:]
    r2 = (x * x).addcmul_(y, y).clamp_(1e-12, _widest_ray(camera) ** 2)
    if camera.fisheye:
        radius = r2.sqrt_()
        angle = radius.atan()
        return xy * _series(angle * angle, camera.distortion).mul_(angle).div_(radius)
    k1, k2, p1, p2, k3, *rational = (*camera.distortion, 0.0)[:8]
    radial = _series(r2, (k1, k2, k3))
    if any(rational):
        radial /= _series(r2, tuple(rational))
    if not (p1 or p2):
        return xy * radial
    radial += (2 * p2 * x + 2 * p1 * y).clamp_(-0.5, 0.5)
    return xy * radial + torch.cat([p2 * r2, p1 * r2], 1)


def _series(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """1 + c₁ x + c₂ x² + ..."""
    total = torch.zeros_like(x)
    for coefficient in np.trim_zeros(coefficients, "b")[::-1]:
        total.add_(coefficient).mul_(x)
    return total.add_(1)


@lru_cache(16)
def _directions(camera: Camera) -> Tensor:
    """[1, 3, T, T] unit rays, from one edge of the image to the other."""
    x, y = (np.linspace(-0.5, n - 0.5, _TABLE) for n in (camera.width, camera.height))
    rays = torch.from_numpy(camera.lift(np.stack(np.meshgrid(x, y), -1), 1.0)).float()
    return (rays / rays.norm(dim=-1, keepdim=True)).permute(2, 0, 1)[None]


@lru_cache(16)
def _widest_ray(camera: Camera) -> float:
    """The tangent of the largest angle from the axis that the image shows."""
    cosine = float(_directions(camera)[0, 2].nan_to_num(1).min())
    return max((1 - cosine**2) ** 0.5 / cosine, 1e-3)


@lru_cache(16)
def _distorted_rays(camera: Camera, size: Size, device: torch.device) -> Tensor:
    edges = (size[0] + 1, size[1] + 1)
    corners = interpolate(
        _directions(camera).to(device), edges, mode="bilinear", align_corners=True
    )
    centres = corners[..., 1:, 1:] + corners[..., :-1, :-1]
    return centres / centres[:, 2:]
