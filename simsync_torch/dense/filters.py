"""Filters on maps [B, C, H, W], as sums of slices: on a CPU, pooling takes ten times as long."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from simsync_torch.dense.lens import Size


def window(maps: Tensor, radius: int, combine: Callable[..., Tensor] = torch.add) -> Tensor:
    """The sum, or another reduction, over each whole square: the map loses `radius` all round."""
    for dim in (-2, -1):
        length = maps.shape[dim] - 2 * radius
        pairs = combine(
            maps.narrow(dim, 0, maps.shape[dim] - 1), maps.narrow(dim, 1, maps.shape[dim] - 1)
        )
        total = combine(maps.narrow(dim, 2 * radius, length), pairs.narrow(dim, 0, length))
        for start in range(2, 2 * radius, 2):
            combine(total, pairs.narrow(dim, start, length), out=total)
        maps = total
    return maps


def extend(maps: Tensor, margin: int) -> Tensor:
    """Repeat the outermost pixels."""
    return pad(maps, (margin,) * 4, mode="replicate")


def blur(maps: Tensor, radius: int) -> Tensor:
    """The mean over each square."""
    return window(extend(maps, radius), radius).div_((2 * radius + 1) ** 2)


def blocks(maps: Tensor) -> Tensor:
    """The sums of 2×2 blocks."""
    rows = maps[..., ::2, :] + maps[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


def halve(maps: Tensor) -> Tensor:
    """Half the size, which must be even. NaN only where all four pixels are."""
    return blocks(maps.nan_to_num(0)) / blocks((maps == maps).to(maps.dtype))


def resize(maps: Tensor, size: Size, mode: str = "bilinear") -> Tensor:
    return maps if maps.shape[-2:] == size else interpolate(maps, size, mode=mode)
