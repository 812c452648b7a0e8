"""Fusing a given map with the one from the images, each by its variance.

Nobody says how good the given map is, so that is measured: it is blamed for as much of the gap
between the two as the images' own errors cannot explain. A sensor's gap is explained, and its map
is kept. A network's is not: its map yields to the images, and carries their correction into what
they cannot see.
"""

import torch
from torch import Tensor

from simsync_torch.dense.confirm import TOLERANCE
from simsync_torch.dense.filters import blur, fill_holes, quantile, resize

COMMON_ERROR = 0.02  # Calibration and timing put this between any sensor and the images.
_LEAST_STD = 0.005
_LEAST_OVERLAP = 0.02  # of the pixels. With less, the gap is not measured.
_FAR = 6  # times the median depth
_UPPER_QUARTILE = 1.15  # of |x|, for a standard normal x


def fuse(stereo: Tensor, scatter: Tensor, prior: Tensor, echoes: Tensor) -> tuple[Tensor, Tensor]:
    """The fused map [B, 2, H, W], and where other frames vouch for it [B, 1, H, W].

    Args:
        stereo: [B, 2, h, w] the confirmed map from the images.
        scatter: [B, 1, 1, 1] the relative standard deviation between the maps that it came from.
        prior: [B, 1, H, W] given inverse depth, NaN for holes; no smaller than `stereo`.
        echoes: [B, V, h, w] the log of the neighbours' given depth over this frame's.
    """
    small, large = (stereo.shape[2], stereo.shape[3]), (prior.shape[2], prior.shape[3])
    gaps = (stereo[:, :1] / resize(prior, small, "nearest-exact")).log()
    overlap = gaps.isfinite().float().mean((1, 2, 3), keepdim=True)
    gap = (deviation(gaps) * (overlap > _LEAST_OVERLAP)).nan_to_num(0)
    explained = COMMON_ERROR**2 + (2 * scatter.nan_to_num(0)) ** 2
    variance = (gap**2 - explained).clamp_min(0)
    blame = variance / (variance + explained)

    usual = gaps.where(gaps.abs() < 3 * gap, torch.nan)
    corrected = prior * resize(blame * blur(fill_holes(usual), 2), large).exp()
    inverse, std = enlarged(stereo, large).split(1, 1)
    weight = variance / (variance + explained + std**2)
    apart = (inverse / corrected).log()
    # The mean of two surfaces lies on neither.
    weight = weight.where(apart.abs() < 3 * gap, weight.round())
    both = corrected * (weight * apart).exp()

    own_std = (variance + deviation(echoes).nan_to_num(0) ** 2).sqrt().clamp_min(_LEAST_STD)
    alone = torch.cat([corrected, own_std.expand_as(prior)], 1)
    fused = torch.cat([both, torch.lerp(own_std, std, weight)], 1)
    fused = fused.where(both.isfinite(), alone.where(prior > 0, torch.cat([inverse, std], 1)))

    agreeing = (echoes.abs() < TOLERANCE).sum(1, keepdim=True)
    echoed = agreeing >= ((echoes == echoes).sum(1, keepdim=True) / 2).clamp_min(1)
    # A network repeats its errors from frame to frame, and what is far has no parallax to fail by.
    echoed = (resize(echoed.float(), large) > 0) & (blame < 0.5)
    echoed &= prior > quantile(prior, 0.5) / _FAR
    seen = (fused[:, :1] / inverse).log().abs() < TOLERANCE
    return fused, (seen | echoed) & (fused[:, :1] > 0)


def deviation(errors: Tensor) -> Tensor:
    """[B, 1, 1, 1] a standard deviation that a quarter of outliers does not move."""
    return quantile(errors.abs(), 0.75) / _UPPER_QUARTILE


def enlarged(maps: Tensor, size: tuple[int, int]) -> Tensor:
    """Bilinear within a surface, and the nearest pixel at its edges."""
    nearest, between = resize(maps, size, "nearest-exact"), resize(maps, size)
    return between.where((between[:, :1] / nearest[:, :1] - 1).abs() < TOLERANCE, nearest)
