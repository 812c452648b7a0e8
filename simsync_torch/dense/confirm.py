"""Checking a frame's map against those of its neighbours.

A map is [B, 2, h, w]: inverse depth and its relative standard deviation, NaN where unknown.
"""

import torch
from torch import Tensor

from simsync_torch.dense.filters import nearby
from simsync_torch.dense.views import Cameras, Transfer, framed, sample

TOLERANCE = 0.04  # Maps agree within this share of the depth.
VOTES = 3
MOST_STD = 0.05
_CRACK_RADIUS = 2


def look_up(transfer: Transfer, inverse: Tensor, theirs: Tensor) -> Tensor:
    """What the source's map says of the points at `inverse`, in the reference's terms."""
    seen = sample(framed(theirs), transfer.pixels(inverse.nan_to_num(0)))
    return torch.cat([transfer.pull_back(seen[:, :1]), seen[:, 1:]], 1)


def render(reference: Cameras, rays: Tensor, other: Cameras, theirs: Tensor) -> Tensor:
    """Another frame's map as the reference would see it along its rays [B, 3, h, w].

    A z-buffer finds the nearest surface to a pixel, and a look-up its exact depth.
    """
    height, width = rays.shape[2:]
    back = Transfer.between(other, reference, other.lens.rays((theirs.shape[2], theirs.shape[3])))
    x, y = back.pixels(theirs[:, :1].nan_to_num(0)).nan_to_num_(2).flatten(2).unbind(1)
    # What is out of view lands in a margin of one pixel.
    column = ((x + 1) * (width / 2) + 1).clamp_(0, width + 1).long()
    row = ((y + 1) * (height / 2) + 1).clamp_(0, height + 1).long()
    inverse = back.push(theirs[:, :1]).nan_to_num_(0, 0, 0).flatten(1)
    buffer = inverse.new_zeros(len(inverse), (height + 2) * (width + 2))
    buffer.scatter_reduce_(1, row * (width + 2) + column, inverse, "amax")
    nearest = buffer.view(-1, 1, height + 2, width + 2)[..., 1:-1, 1:-1]
    nearest = nearest.where(nearest > 0, nearby(nearest, _CRACK_RADIUS, torch.maximum))
    found = look_up(Transfer.between(reference, other, rays), nearest, theirs)
    return found.where((found[:, :1] / nearest - 1).abs() < 0.1, torch.nan)


def consensus(maps: Tensor) -> Tensor:
    """The weighted mean of the largest group that agrees, where that has enough `VOTES`.

    Args:
        maps: [B, 2, V, h, w] of one view. The first is the frame's own, and breaks a tie.
    """
    inverse, std = maps.unbind(1)
    log = inverse.log()
    votes = torch.zeros_like(log)
    votes[:, 0] = 0.5
    for each in log.split(1, 1):
        votes += (log - each).abs_() < TOLERANCE
    most, best = votes.max(1, keepdim=True)
    weight = std.pow(-2).where((log - log.gather(1, best)).abs_() < TOLERANCE, 0)
    total = weight.sum(1, keepdim=True)
    mean = (weight * inverse.nan_to_num(0, 0, 0)).sum(1, keepdim=True) / total
    known = (most >= min(VOTES, log.shape[1])) & (total > MOST_STD**-2)
    return torch.cat([mean, total.rsqrt()], 1).where(known, torch.nan)
