"""SIFT for a stack of images in tensors of fixed shape, so that the host never waits.

kornia's own detector gathers each image's extrema on the host. Here every cell of a grid offers its
best extremum, found or not, and a mask says which are real. kornia orients and describes them.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from simsync_torch.geometry.segments import segment_rank

_LEVELS, _SIGMA, _EDGE_RATIO = 3, 1.6, 10.0  # Lowe's
_CONTRAST = 0.004 / _LEVELS  # as `SiftMatcher`'s
_OCTAVES, _BORDER, _LEAST_SIDE = 4, 4, 16
_GRID = 8  # cells along each side of the image, over which features are spread
_PATCH, _RADIUS = 19, 7.5  # samples along a side, and half that side in σ


@dataclass(frozen=True)
class StackFeatures:
    """K slots for each of M images."""

    keypoints: Tensor  # [M, K, 2]
    descriptors: Tensor  # [M, K, 128] of unit length
    found: Tensor  # [M, K]


class BatchSift(nn.Module):
    """Finds at most `count` features in each grey image, with one orientation each."""

    def __init__(self, count: int) -> None:
        from kornia.feature import PatchDominantGradientOrientation, SIFTDescriptor

        super().__init__()
        self.count = count
        self.orient = PatchDominantGradientOrientation(_PATCH)
        self.describe = SIFTDescriptor(_PATCH, rootsift=True)

    def forward(self, grey: Tensor, usable: Tensor | None) -> StackFeatures:
        """From [M, H, W] in [0, 1], and [M, H, W] where features may lie."""
        octaves = _pyramid(grey)
        # All levels stand one below the other, so that one call samples any of them.
        levels = [F.pad(o[:, 1:-2], (0, grey.shape[2] - o.shape[3])).flatten(1, 2) for o in octaves]
        atlas, top, tables = torch.cat(levels, dim=1)[:, None], 0, []
        for index, octave in enumerate(octaves):
            x, y, level, sigma, strength = _extrema(octave.diff(dim=1), 8 if index == 0 else 4)
            height, width = octave.shape[2:]
            limits = (torch.full_like(x, value) for value in (2**index, width - 1, height - 1))
            tables.append(torch.stack([x, y, sigma, top + level * height, *limits, strength], -1))
            top += _LEVELS * height
        table = torch.cat(tables, dim=1)

        pixels, strength = table[..., :2] * table[..., 4:5], table[..., 7]
        column, row = pixels.round().long().unbind(-1)
        if usable is not None:
            strength = strength * usable.flatten(1).gather(1, row * grey.shape[2] + column)
        cells = row * _GRID // grey.shape[1] * _GRID + column * _GRID // grey.shape[2]
        chosen = _spread_order(strength, cells)[:, : self.count]
        table = table.take_along_dim(chosen[..., None], dim=1)

        angles = self.orient(_patches(atlas, table, torch.zeros_like(table[..., 0])))
        descriptors = self.describe(_patches(atlas, table, -angles.view_as(chosen)))
        return StackFeatures(
            table[..., :2] * table[..., 4:5],
            descriptors.unflatten(0, chosen.shape),
            strength.gather(1, chosen) > 0,
        )


def _pyramid(grey: Tensor) -> list[Tensor]:
    """Each octave's Gaussians [M, levels + 3, h, w]. Its pixel x lies at 2 x in the one before."""
    sigmas = [_SIGMA * 2 ** (level / _LEVELS) for level in range(_LEVELS + 3)]
    image, octaves = _blur(grey, math.sqrt(_SIGMA**2 - 0.5**2)), list[Tensor]()
    while len(octaves) < _OCTAVES and min(image.shape[1:]) >= _LEAST_SIDE:
        levels = [image]
        for before, after in pairwise(sigmas):
            levels.append(_blur(levels[-1], math.sqrt(after**2 - before**2)))
        octaves.append(torch.stack(levels, dim=1))
        image = levels[_LEVELS][:, ::2, ::2]
    return octaves


def _blur(images: Tensor, sigma: float) -> Tensor:
    """As weighted sums of shifted copies, which unlike a convolution TF32 does not round."""
    reach = math.ceil(3 * sigma)
    taps = [math.exp(-((shift / sigma) ** 2) / 2) for shift in range(-reach, reach + 1)]
    padded = F.pad(images, (reach,) * 4, mode="replicate")
    for axis in 1, 2:
        size = images.shape[axis]
        total = padded.narrow(axis, 0, size) * (taps[0] / sum(taps))
        for start, tap in enumerate(taps[1:], 1):
            total.add_(padded.narrow(axis, start, size), alpha=tap / sum(taps))
        padded = total
    return padded


def _extrema(differences: Tensor, cell: int) -> tuple[Tensor, ...]:
    """The strongest extremum in each cell of [M, levels + 2, h, w] differences of Gaussians.

    Returns:
        [M, C] each: x and y, the level from 0, σ, and the strength, which is 0 if there is none.
    """
    height, width = differences.shape[2:]
    most = sizes = differences[..., _BORDER - 1 : 1 - _BORDER, _BORDER - 1 : 1 - _BORDER].abs()
    for axis in 1, 2, 3:
        a, b, c = (most.narrow(axis, start, most.shape[axis] - 2) for start in range(3))
        most = a.maximum(b).clamp_min_(c)
    peaks = most.mul_(sizes[:, 1:-1, 1:-1, 1:-1] == most)
    strength, places = F.max_pool2d(peaks, cell, ceil_mode=True, return_indices=True)
    strength, level = strength.flatten(2).max(1)
    places = places.flatten(2).gather(1, level[:, None])[:, 0]
    x, y = places % peaks.shape[3] + _BORDER, places // peaks.shape[3] + _BORDER

    # Newton's step to the peak of the level, and a parabola across the levels.
    centres, flat = ((level + 1) * height + y) * width + x, differences.flatten(1)
    steps = torch.arange(-1, 2, device=x.device)
    around = (steps[:, None] * width + steps).flatten(), steps[::2] * height * width
    near = flat.gather(1, (centres[..., None] + torch.cat(around)).flatten(1)).view(*x.shape, -1)
    nw, n, ne, w, middle, e, sw, s, se, finer, coarser = near.unbind(-1)
    dx, dy, dxy = (e - w) / 2, (s - n) / 2, (se - sw - ne + nw) / 4
    dxx, dyy = e + w - 2 * middle, s + n - 2 * middle
    determinant = dxx * dyy - dxy * dxy
    blob = _EDGE_RATIO * (dxx + dyy).square() < (_EDGE_RATIO + 1) ** 2 * determinant
    shift_x, shift_y, shift_level = (
        shift.nan_to_num().clamp(-1, 1)
        for shift in (
            (dxy * dy - dyy * dx) / determinant,
            (dxy * dx - dxx * dy) / determinant,
            (finer - coarser) / (2 * (finer + coarser - 2 * middle)),
        )
    )
    sigma = _SIGMA * 2 ** ((level + 1 + shift_level) / _LEVELS)
    return x + shift_x, y + shift_y, level, sigma, strength * (blob & (strength > _CONTRAST))


def _spread_order(strength: Tensor, cells: Tensor) -> Tensor:
    """[M, C] each cell's best feature, then each cell's second, and so on; those of 0 last."""
    images = torch.arange(len(cells), device=cells.device)[:, None]
    ranks = segment_rank(-strength.flatten(), (cells + images * _GRID**2).flatten()).view_as(cells)
    return (ranks - strength).where(strength > 0, torch.inf).argsort(dim=1, stable=True)


def _patches(atlas: Tensor, table: Tensor, angles: Tensor) -> Tensor:
    """[M·K, 1, S, S] turned by [M, K] angles, each of unit contrast."""
    x, y, sigma, top, _, right, bottom, _ = table[..., None, None].unbind(2)
    steps = torch.linspace(-_RADIUS, _RADIUS, _PATCH, device=atlas.device, dtype=atlas.dtype)
    cos, sin = (sigma * part[..., None, None] for part in (angles.cos(), angles.sin()))
    columns = (x + cos * steps - sin * steps[:, None]).clamp_min_(0).clamp_max_(right)
    rows = (y + sin * steps + cos * steps[:, None]).clamp_min_(0).clamp_max_(bottom).add_(top)
    height, width = atlas.shape[2:]
    grid = torch.stack([columns.mul_(2 / (width - 1)), rows.mul_(2 / (height - 1))], -1).sub_(1)
    patches = F.grid_sample(atlas, grid.flatten(2, 3), align_corners=True).view(-1, _PATCH**2)
    patches = F.normalize(patches - patches.mean(1, keepdim=True), dim=1)
    return _PATCH * patches.view(-1, 1, _PATCH, _PATCH)
