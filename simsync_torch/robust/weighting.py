"""How much each inlier should count: the inverse of the variance expected of its residual."""

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust.noise import ranges
from simsync_torch.robust.pairs import edge_groups, fit_similarity
from simsync_torch.robust.portable import masked_median

NEAREST = 0.25
"""Noise stops falling at about this share of the typical distance, so no near point rules a fit."""

CAUCHY_WIDTH = 1.5
"""An inlier whose residual is this many times the median has half the weight."""

LEAST_WIDTH = 1e-3
"""As a share of the distance. With exact depth, smaller residuals are not told apart."""


def depth_weights(lifted: Lifted, inliers: Tensor, metric: bool) -> Tensor:
    """[B, E, K] weights 1 / ρ², for a distance ρ from the cameras: both a pixel and the error of
    depth grow with it. They have a mean of 1 over each item's inliers.

    Args:
        metric: all frames share one unit. If not, ρ is taken relative to its frame's own typical
            distance, so that no frame's arbitrary scale changes the weights.
    """
    points = lifted.points_i, lifted.points_j
    dtype = torch.promote_types(points[0].dtype, torch.float32)
    logs = torch.stack([x.norm(dim=-1).to(dtype) for x in points], dim=2)  # [B, E, 2, K]
    logs = logs.where(inliers[:, :, None], 1).log()

    groups = (lifted.edges * (inliers.any(-1, keepdim=True) & (not metric))).flatten(1).long()
    empty = logs.new_zeros(lifted.intrinsics.shape[:2])
    sums = empty.scatter_add(1, groups, logs.sum(-1).flatten(1))
    counts = empty.scatter_add(1, groups, inliers.sum(-1, dtype=dtype).repeat_interleave(2, dim=1))
    typical = (sums / counts.clamp_min(1)).gather(1, groups).view_as(lifted.edges)
    variances = (2 * (logs - typical[..., None])).exp().mean(2) + NEAREST**2
    return _normalised(1 / variances, inliers)


def soften(lifted: Lifted, weights: Tensor, metric: bool) -> Tensor:
    """Multiply [B, E, K] weights by Cauchy's 1 / (1 + r² / c²), with one width c for each item.

    Here r is a match's residual under its own edge's fit, over its distance. So blurred or
    mistimed frames count for less than sharp ones. Metric depth is fitted rigidly, since a change
    of scale between two of its frames is itself an error.
    """
    inliers = weights > 0
    squares = torch.zeros_like(weights).flatten(0, 1)
    for rows, pairs in edge_groups(lifted, inliers):
        fit = fit_similarity(
            pairs, weights.flatten(0, 1)[rows] * pairs.valid, with_scale=not metric
        )
        squares[rows] = pairs.residuals(fit) / ranges(pairs.p, pairs.valid).square()
    squares = squares.view_as(weights)
    width = CAUCHY_WIDTH**2 * masked_median(squares.flatten(1), inliers.flatten(1))[..., None]
    return _normalised(weights / (1 + squares / width.clamp_min(LEAST_WIDTH**2)), inliers)


def _normalised(weights: Tensor, inliers: Tensor) -> Tensor:
    weights = torch.where(inliers, weights, 0)
    total, count = (each.sum((1, 2), keepdim=True) for each in (weights, inliers))
    return weights * (count / total.where(count > 0, 1))
