"""The three kinds of depth map, and how each becomes z."""

from typing import Literal, get_args

import torch
from torch import Tensor

from simsync_torch.errors import check_choice

DepthKind = Literal["metric", "relative", "inverse"]
"""z in metres; z up to a scale per frame; or 1 / z up to a scale and a shift per frame."""

# The least inverse depth of a map is kept above this share of its distance from the map's mean.
_MARGIN = 0.1


def check_kind(kind: DepthKind) -> DepthKind:
    """Return `kind` if it is a kind of depth, and refuse it otherwise."""
    check_choice("depth_kind", kind, get_args(DepthKind))
    return kind


def to_depth(maps: Tensor, kind: DepthKind) -> Tensor:
    """Turn maps of any kind into z, each on its own and differentiably.

    Metric and relative maps are z already. An inverse map x becomes mean(x + b) / (x + b), with
    the least shift b ≥ 0 that keeps every value safely above zero. So b = 0 for a true 1 / z,
    unless it reaches beyond eleven times its harmonic mean. b is only a start: finding the true
    shift takes a second view, and is the job of refinement.

    Args:
        maps: [..., h, w]. In an inverse map, zeros and negatives are values like any other,
            and only NaN and infinity are holes.

    Returns:
        [..., h, w]. For inverse maps it is at least float32, and 0 in the holes.
    """
    if check_kind(kind) != "inverse":
        return maps
    maps = maps.to(torch.promote_types(maps.dtype, torch.float32))
    known = maps.isfinite()
    pixels = (-2, -1)
    count = known.sum(pixels, keepdim=True)

    least = torch.where(known, maps, torch.inf).amin(pixels, keepdim=True)
    least = torch.where(count > 0, least, 0)
    excess = torch.where(known, maps, least) - least
    mean_excess = excess.sum(pixels, keepdim=True) / count.clamp_min(1)

    floor = torch.maximum(least, _MARGIN * mean_excess)
    floor = torch.where(floor > 0, floor, 1)  # a constant map of zero or less: a flat wall
    unit = mean_excess + floor
    return torch.where(known, 1 / ((excess + floor) / unit), 0)
