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


def nearby(maps: Tensor, radius: int, extreme: Callable[..., Tensor]) -> Tensor:
    """The `torch.minimum` or `torch.maximum` over each square."""
    return window(extend(maps, radius), radius, extreme)


def contrast(maps: Tensor, radius: int) -> Tensor:
    """The greatest value less the least, in each square."""
    return nearby(maps, radius, torch.maximum) - nearby(maps, radius, torch.minimum)


def fill_holes(maps: Tensor) -> Tensor:
    """Each NaN takes the mean of the nearest values, by the pull-push of Gortler et al. (1996)."""
    size = maps.shape[2], maps.shape[3]
    pyramid = [torch.cat([maps.nan_to_num(0), (maps == maps).to(maps.dtype)], 1)]
    while max(size) > 1:
        size = (size[0] + 1) // 2, (size[1] + 1) // 2
        pyramid.append(resize(pyramid[-1], size))
    filled = torch.zeros_like(maps[..., :1, :1])
    for level in reversed(pyramid):
        total, weight = level.chunk(2, 1)
        filled = total + (1 - weight) * resize(filled, (level.shape[2], level.shape[3]))
    return filled


def quantile(maps: Tensor, share: float) -> Tensor:
    """[B, 1, 1, 1] of a sample of each item's values that are not NaN; NaN if there are none."""
    values = maps[..., 1::3, 1::3].flatten(1).sort().values  # NaN sorts last.
    place = ((values == values).sum(1, keepdim=True) * share).long()
    return values.gather(1, place)[..., None, None]


class EdgeAware:
    """Diffusion that stops at the edges of a guide [B, 1, h, w].

    Pixels 1, 2, 4, ... apart exchange part of their difference, the less the more their guides
    differ. So it reaches 2^levels pixels in few steps, as an à-trous filter does.
    """

    def __init__(self, guide: Tensor, levels: int, sigma: float) -> None:
        guide = guide.nan_to_num(-1)
        self._passes = []
        for gap in (1 << level for level in range(levels)):
            for dim in (2, 3):
                if (length := guide.shape[dim] - gap) > 0:
                    change = guide.narrow(dim, gap, length) - guide.narrow(dim, 0, length)
                    self._passes.append((dim, gap, change.abs_().div_(-sigma).exp_().div_(3)))

    def __call__(self, maps: Tensor) -> Tensor:
        """Smooth maps [B, C, h, w] in place."""
        for dim, gap, weight in self._passes:
            first, second = (maps.narrow(dim, start, weight.shape[dim]) for start in (0, gap))
            flow = (second - first).mul_(weight)
            first += flow
            second -= flow
        return maps
