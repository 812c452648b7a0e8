"""Depth scales by a convex fit, which has no reason to shrink them."""

import torch
from torch import Tensor

from simsync_torch.linalg.factor import Factoriser
from simsync_torch.linalg.implicit import implicit_step
from simsync_torch.sync.moments import Clouds


def fit_scales(factorise: Factoriser, clouds: Clouds, usable: Tensor) -> Tensor:
    """Minimise Σ ωᵢⱼ (log sᵢ + log dᵢ − log sⱼ − log dⱼ)² with s₀ = 1, differentiably.

    dᵢ is the root-mean-square distance of an edge's points in frame i from their centroid. ω is
    the edge's weight times the squared angle that its clouds span, since a small patch says little
    about scale.

    Args:
        usable: [E], false where a cloud is a single point.

    Returns:
        [B, N]
    """
    graph = factorise.graph
    inertia = torch.where(usable[:, None], clouds.inertia, 1)
    size = torch.where(usable[:, None], clouds.size, 1)
    trust = usable * clouds.weight * (inertia / size).prod(1).sqrt()
    log_radius = inertia.log() / 2

    def residual(log_scales: Tensor) -> Tensor:
        in_world = graph.at_ends(log_scales) + log_radius
        return graph.sum_ends(trust[:, None] * (in_world - in_world.flip(1)))[..., None]

    with torch.no_grad():
        degree = graph.sum_ends(trust[:, None].expand(-1, 2))
        degree = torch.where(degree > 0, degree, 1)
        blocks = torch.cat([degree.flatten(), -trust])[:, None, None]
        laplacian = factorise.dominant(blocks, degree[..., None])
        log_scales = -laplacian.solve(residual(torch.zeros_like(degree))[..., None])[..., 0, 0]
    if trust.requires_grad:
        log_scales = log_scales + implicit_step(residual(log_scales), laplacian)[..., 0]
    return log_scales.exp()
