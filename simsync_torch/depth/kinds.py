"""The three kinds of depth map, and how each becomes z."""

from typing import Literal, get_args

import torch
from torch import Tensor

from simsync_torch.depth.inverse import invert
from simsync_torch.errors import check_choice

DepthKind = Literal["metric", "relative", "inverse"]
"""z in metres; z up to a scale per frame; or 1 / z up to a scale and a shift per frame."""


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
    return invert(maps.to(torch.promote_types(maps.dtype, torch.float32)))
