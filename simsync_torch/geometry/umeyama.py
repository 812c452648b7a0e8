"""Weighted registration of two point clouds, in closed form."""

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.geometry.transforms import Similarity


@torch.no_grad()
def umeyama(
    source: Tensor, target: Tensor, weights: Tensor | None = None, *, with_scale: bool = True
) -> Similarity:
    """Minimise Σ w ‖s R x + t − y‖² over similarities, or over rigid motions (Arun's method).

    Args:
        source, target: [..., K, 3] finite points x and y.
        weights: [..., K], all 1 by default.
        with_scale: if false, s = 1.

    Returns:
        The map from source to target, detached. Where the points leave the scale open, it is 1.
    """
    weights = torch.ones_like(source[..., 0]) if weights is None else weights.to(source.dtype)
    tiny = torch.finfo(source.dtype).tiny
    shares = (weights / weights.sum(-1, keepdim=True).clamp_min(tiny))[..., None]
    source_mean, target_mean = shares.mT @ source, shares.mT @ target
    centred = source - source_mean
    weighted = shares * centred
    covariance = (target - target_mean).mT @ weighted
    rotation = nearest_rotation(covariance)

    scale = torch.ones_like(covariance[..., 0, 0])
    if with_scale:
        agreement = (rotation * covariance).sum((-2, -1))
        spread = (weighted * centred).sum((-2, -1))
        scale = torch.where((agreement > tiny) & (spread > tiny), agreement / spread, scale)
    translation = target_mean - scale[..., None, None] * source_mean @ rotation.mT
    return Similarity(scale, rotation, translation[..., 0, :])
