"""Losses on whole depth maps."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.losses.common import (
    Reduction,
    as_batch,
    check_type,
    masked_mean,
    mean_of_means,
    smooth_norm,
)
from simsync_torch.model.clips import PerClip
from simsync_torch.model.estimate import Estimate


def depth_loss(
    depth: Estimate | Tensor,
    true_depth: PerClip,
    *,
    weights: PerClip | None = None,
    reduction: Reduction = "mean",
) -> Tensor:
    """The scale-invariant error |d − mean d| of each map, where d = log depth − log true_depth.

    Args:
        depth: [..., h, w] z-depth, or an estimate, whose solved frames' depth is taken.
        true_depth: [..., H, W] at any resolution and in any unit, with holes.
        weights: [..., H, W] of its pixels within each map, such as `dense_depth`'s confidence.
        reduction: "none" gives [...], a loss for each clip of an estimate, or for each plain map.
    """
    ratios, valid = _log_ratios(depth, true_depth, "true_depth")
    shares = torch.ones_like(ratios)
    if weights is not None:
        shares = _resized(ratios, weights, "weights")
        valid = valid & has_depth(shares)
        shares = (shares / masked_mean(shares, valid)[..., None, None]).where(valid, 0)
    ratios = ratios - masked_mean(shares * ratios, valid)[..., None, None]
    return _reduce(depth, shares * smooth_norm(ratios[..., None]), valid, reduction)


def anchor_loss(
    depth: Estimate | Tensor, start_depth: PerClip, *, reduction: Reduction = "mean"
) -> Tensor:
    """The pull |log depth − log start_depth| towards the network that training started from.

    Poses constrain depth only at the matches. This holds the rest of each map, and its scale.

    Args:
        depth: [..., h, w] z-depth, or an estimate, whose solved frames' depth is taken.
        start_depth: [..., H, W] z-depth of a frozen copy of the network. It gets no gradient.
        reduction: "none" gives [...], a loss for each clip of an estimate, or for each plain map.
    """
    ratios, valid = _log_ratios(depth, start_depth, "start_depth")
    return _reduce(depth, smooth_norm(ratios[..., None]), valid, reduction)


def _reduce(
    depth: Estimate | Tensor, errors: Tensor, valid: Tensor, reduction: Reduction
) -> Tensor:
    check_argument("reduction", reduction, Reduction)
    if reduction == "mean" or not isinstance(depth, Estimate):
        return mean_of_means(errors, valid, reduction)
    frames, counted = masked_mean(errors, valid), valid.flatten(-2).any(-1)
    return mean_of_means(frames[..., None], counted[..., None], reduction)


def _log_ratios(depth: Estimate | Tensor, given: PerClip, name: str) -> tuple[Tensor, Tensor]:
    """log (depth / reference) at depth's resolution, and where both are given."""
    check_type("depth", depth, Estimate, Tensor)
    maps = depth.depth if isinstance(depth, Estimate) else depth
    maps = maps.to(torch.promote_types(maps.dtype, torch.float32))
    reference = _resized(maps, given, name)
    valid = has_depth(maps) & has_depth(reference)
    if isinstance(depth, Estimate):
        valid = valid & depth.solved[..., None, None]
    return torch.where(valid, maps, 1).log() - torch.where(valid, reference, 1).log(), valid


def _resized(maps: Tensor, given: PerClip, name: str) -> Tensor:
    """A constant for each of the maps' pixels."""
    reference = as_batch(name, given, maps.shape[1] if maps.ndim == 4 else 0, 0)
    same_frames = maps.shape[:-2] == reference.shape[:-2]
    if not same_frames or any(part.ndim < 2 or part.numel() == 0 for part in (maps, reference)):
        raise SimSyncError(
            f"{name} has shape {list(reference.shape)}, and depth {list(maps.shape)}. Give one "
            "map [h, w] for each frame in both; only their resolutions may differ."
        )
    reference = reference.detach().to(maps).reshape(-1, 1, *reference.shape[-2:])
    # The nearest pixel, since interpolation would invent depth at edges and holes.
    return interpolate(reference, maps.shape[-2:], mode="nearest-exact").reshape(maps.shape)
