"""Inverse depth to z. A batch's maps are large, so both passes are written to work in place."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

MARGIN = 0.1
"""The least inverse depth of a map is kept above this share of its distance from the map's mean."""

_PIXELS = (-2, -1)


def invert(maps: Tensor) -> Tensor:
    """z = (mean e + f) / (e + f) for [..., h, w] maps x, and 0 where they are not finite.

    Here e = x − min x, and the floor f is the larger of min x and `MARGIN` · mean e.
    """
    return _Invert.apply(maps)


class _Invert(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, maps: Tensor) -> Tensor:
        values = maps.nan_to_num(torch.inf, torch.inf, torch.inf)
        holes, least = values.isposinf(), values.amin(_PIXELS, keepdim=True).nan_to_num_(posinf=0)
        count = holes.shape[-2:].numel() - holes.sum(_PIXELS, keepdim=True, dtype=torch.int32)
        excess = values.sub_(least).nan_to_num_(posinf=torch.nan)
        mean = excess.nansum(_PIXELS, keepdim=True) / count.clamp_min_(1)
        floor = torch.maximum(least, MARGIN * mean)
        floor = torch.where(floor > 0, floor, 1)  # a constant map of zero or less: a flat wall
        depth = excess.add_(floor).div_(mean + floor).reciprocal_().nan_to_num_(0)
        ctx.save_for_backward(maps, depth, holes, count, least, mean, floor)
        return depth

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        maps, depth, holes, count, least, mean, floor = ctx.saved_tensors
        by_pixel = (depth * grad).masked_fill_(holes, 0).div_(-(mean + floor))
        by_unit = -by_pixel.sum(_PIXELS, keepdim=True)
        by_excess = by_pixel.mul_(depth).sum(_PIXELS, keepdim=True)
        by_floor = by_unit + by_excess
        by_mean = by_unit + by_floor * (floor == MARGIN * mean) * MARGIN
        by_least = by_floor * ((floor == least) & (least > MARGIN * mean)) - by_excess - by_mean
        lowest = torch.eq(maps, least, out=torch.empty_like(depth))
        by_pixel.addcmul_(lowest, by_least / lowest.sum(_PIXELS, keepdim=True).clamp_min_(1))
        return by_pixel.addcmul_(torch.sign(depth, out=lowest), by_mean / count)
