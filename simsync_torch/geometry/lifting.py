"""From pixels and depth maps to points in the cameras, differentiably."""

from dataclasses import dataclass

import torch
from torch import Tensor

SURFACE_TOLERANCE = 0.1
"""Adjacent depth pixels further apart than this share of their depth lie on two surfaces."""


@dataclass(frozen=True)
class Lifted:
    """A batch of matches as finite points in their own cameras."""

    points_i: Tensor  # [B, E, K, 3]
    points_j: Tensor  # [B, E, K, 3]
    edges: Tensor  # [B, E, 2]
    weights: Tensor  # [B, E, K], 0 for padding and for matches without depth
    intrinsics: Tensor  # [B, N, 3, 3]
    image_size: Tensor  # [B, N, 2] width and height, in pixels
    num_frames: Tensor | None = None  # [B], where some items are shorter than N


def has_depth(depth: Tensor) -> Tensor:
    """Where depth is given: zero, negative, NaN and infinite values mean "none here"."""
    return depth.isfinite() & (depth > 0)


def drop_farthest(depth: Tensor, share: float) -> Tensor:
    """Turn the farthest `share` of each [..., h, w] map's valid pixels into holes."""
    if share == 0:
        return depth
    valid = has_depth(depth)
    ordered = torch.where(valid, depth.detach(), torch.inf).flatten(-2).sort(-1).values
    last_kept = (valid.sum((-2, -1)) * (1 - share)).ceil().long().sub(1).clamp_min(0)
    return torch.where(depth <= ordered.gather(-1, last_kept[..., None])[..., None], depth, 0)


def drop_cap(depth: Tensor) -> Tensor:
    """Turn each [..., h, w] map's largest value into holes, if many pixels share it but not all.

    Sensors, renderers and networks write such a cap for the sky, and for all beyond their range.
    """
    valid = has_depth(depth)
    values = depth.detach().where(valid, 0)
    capped = valid & (values >= (1 - 1e-4) * values.amax((-2, -1), keepdim=True))
    share = capped.sum((-2, -1), keepdim=True) / valid.sum((-2, -1), keepdim=True)
    return depth.where(~(capped & (share > 0.01) & (share < 0.9)), 0)


def sample_depth(
    depth: Tensor,
    frames: Tensor,
    pixels: Tensor,
    image_size: tuple[int, int],
    tolerance: float = SURFACE_TOLERANCE,
) -> Tensor:
    """Interpolate depth bilinearly, among those neighbours on the nearest pixel's surface.

    So no point is invented between two surfaces, or between a surface and a hole.

    Args:
        depth: [B, N, h, w] maps that cover the images, at any resolution.
        frames: [B, E], the frame of each row of pixels.
        pixels: [B, E, K, 2] positions (x, y) in the images.
        image_size: the images' width and height.

    Returns:
        [B, E, K], 0 where the nearest pixel is a hole or the position is outside the image.
    """
    batch, num_frames, height, width = depth.shape
    x, y = pixels.unbind(-1)
    inside = (x >= -0.5) & (x <= image_size[0] - 0.5) & (y >= -0.5) & (y <= image_size[1] - 0.5)

    def neighbours(position: Tensor, extent: int, cells: int) -> tuple[Tensor, Tensor]:
        position = (torch.where(inside, position, 0) + 0.5) * (cells / extent) - 0.5
        position = position.clamp(0, cells - 1)
        low = position.detach().floor()
        indices = torch.stack([low, (low + 1).clamp_max(cells - 1)], dim=-1).long()
        return indices, torch.stack([1 - (position - low), position - low], dim=-1)

    columns, column_shares = neighbours(x, image_size[0], width)
    rows, row_shares = neighbours(y, image_size[1], height)
    maps = frames + num_frames * torch.arange(batch, device=depth.device)[:, None]
    indices = (maps[..., None, None, None] * height + rows[..., None]) * width
    indices = (indices + columns[..., None, :]).flatten(-2)
    shares = (row_shares[..., None] * column_shares[..., None, :]).flatten(-2)

    corners = depth.flatten().gather(0, indices.flatten()).view(indices.shape).to(shares.dtype)
    corners = torch.where(has_depth(corners), corners, 0)
    nearest = corners.gather(-1, shares.argmax(-1, keepdim=True))
    shares = shares * ((corners - nearest).abs() <= tolerance * nearest)
    return (shares * corners).sum(-1) / shares.sum(-1) * inside


def sample_confidence(
    confidence: Tensor, frames: Tensor, pixels: Tensor, image_size: tuple[int, int]
) -> Tensor:
    """As `sample_depth`, for maps that have no surfaces to keep apart."""
    return sample_depth(confidence, frames, pixels, image_size, tolerance=1e20)


def unproject(pixels: Tensor, depth: Tensor, intrinsics: Tensor) -> Tensor:
    """Points z K⁻¹ [x, y, 1]ᵀ from pixels [..., K, 2], depth [..., K] and K [..., 3, 3]."""
    focal, centre = _focal_and_centre(intrinsics)
    return torch.nn.functional.pad((pixels - centre) / focal, (0, 1), value=1.0) * depth[..., None]


def project(points: Tensor, intrinsics: Tensor) -> Tensor:
    """The pixels [..., K, 2] of points [..., K, 3] before a camera with K [..., 3, 3]."""
    focal, centre = _focal_and_centre(intrinsics)
    return points[..., :2] / points[..., 2:] * focal + centre


def _focal_and_centre(intrinsics: Tensor) -> tuple[Tensor, Tensor]:
    """[..., 1, 2] each. kornia projects too, but importing it would cost every run a second."""
    return intrinsics.diagonal(dim1=-2, dim2=-1)[..., None, :2], intrinsics[..., None, :2, 2]
