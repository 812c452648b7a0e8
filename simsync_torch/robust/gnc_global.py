"""The paper's SIM-Sync-GNC: graduated non-convexity round the solve of the whole graph."""

import torch
from torch import Tensor

from simsync_torch.geometry.graphs import component_roots
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.transforms import Similarity
from simsync_torch.robust.gnc import FINAL_MU, GROWTH, initial_mu, tls_weights
from simsync_torch.sync.layer import InnerLayer, SyncLayer

LEAST_WEIGHT = 1e-6
"""Keeps a frame in the problem while all its matches are rejected, so that it can come back."""


def gnc_global(lifted: Lifted, layer: SyncLayer, bound: Tensor) -> Tensor:
    """Minimise Σ min(|T_i p - T_j q|² / (s_i β)², 1) over all poses, with one solve per step.

    Args:
        bound: [B, E, K] β, in the units of `points_i`.

    Returns:
        [B, E, K] the inliers.
    """
    valid = lifted.weights > 0
    used = valid.sum(-1) >= 3
    valid = valid & used[..., None]
    num_frames = lifted.intrinsics.shape[1]
    edges = anchor_components(lifted.edges, used, num_frames)
    inner = InnerLayer(layer)

    def refit(weights: Tensor) -> Tensor:
        solution = inner(lifted.points_i, lifted.points_j, edges, weights, num_frames)
        frames = Similarity.from_poses(solution.poses.to(bound), solution.scales.to(bound))
        i, j = frames.take(edges[..., 0]), frames.take(edges[..., 1])
        distances = (i(lifted.points_i.to(bound)) - j(lifted.points_j.to(bound))).norm(dim=-1)
        return torch.where(valid, (distances / (i.scale[..., None] * bound)).square(), torch.inf)

    residuals = refit(valid.to(bound.dtype))
    mu = initial_mu(residuals.flatten(1), valid.flatten(1))[..., None]
    while (running := mu < FINAL_MU).any():
        weights = tls_weights(residuals, mu)
        # The common factor keeps the scale regulariser's strength the same at every step.
        weights /= weights.amax((1, 2), keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
        residuals = torch.where(running, refit(weights.clamp_min(LEAST_WEIGHT) * valid), residuals)
        mu = mu * GROWTH
    return residuals <= 1


def anchor_components(edges: Tensor, used: Tensor, num_frames: int) -> Tensor:
    """Rename the first frame of every component to 0, since the layer solves only frame 0's.

    Components that share one frame and no edge do not pull on each other.
    """
    offsets = num_frames * torch.arange(len(edges), device=edges.device)[:, None, None]
    nodes = edges + offsets
    roots = component_roots(nodes[used].cpu().numpy(), len(edges) * num_frames)
    firsts = torch.as_tensor(roots, device=edges.device)
    return torch.where(torch.isin(nodes, firsts), 0, edges)
