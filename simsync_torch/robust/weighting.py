"""How much each inlier should count, given that its error grows with its distance."""

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted


def depth_weights(lifted: Lifted, inliers: Tensor, metric: bool) -> Tensor:
    """[B, E, K] inverse variances, up to a factor that makes their mean over the inliers 1."""
    distances = [p.norm(dim=-1) for p in (lifted.points_i, lifted.points_j)]
    weights = torch.where(inliers, 1 / (distances[0] ** 2 + distances[1] ** 2), 0)
    mean = weights.sum((1, 2), keepdim=True) / inliers.sum((1, 2), keepdim=True)
    return torch.where(inliers, weights / mean, 0)
