"""The problem that refinement solves at every step: fewer matches, and one connected graph."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.lifting import Lifted

_MOST_SHARES = 625  # more edges than this overdraw a budget, rather than starve
_TIE_POINTS = ((1, 1, 2), (1, -1, 1), (-1, 1, 1), (-1, -1, 2))  # a tetrahedron


def subsample(lifted: Lifted, budget: int) -> Lifted:
    """Thin each edge's weighted matches evenly, to its share of its clip's `budget`.

    The matches that stay take on the weight of those that go, so edges keep their proportions.
    """
    used = lifted.weights > 0
    counts = used.sum(-1, keepdim=True)
    num_edges = (counts > 0).sum(1, keepdim=True).clamp(1, _MOST_SHARES)
    kept = counts.minimum(budget // num_edges)

    slots = torch.arange(max(int(kept.max()), len(_TIE_POINTS)), device=used.device)
    ranks = (slots * counts // kept.clamp_min(1)).clamp_max(used.shape[-1] - 1)
    columns = (~used).byte().argsort(dim=-1, stable=True).gather(-1, ranks)
    return replace(
        lifted,
        points_i=lifted.points_i.take_along_dim(columns[..., None], dim=2),
        points_j=lifted.points_j.take_along_dim(columns[..., None], dim=2),
        weights=(lifted.weights.gather(-1, columns) * counts / kept).where(slots < kept, 0),
    )


def tie_components(lifted: Lifted, typical_depth: Tensor) -> Lifted:
    """Extra edges that put the first frame of every other part of the graph on frame 0.

    The layer solves only what is linked to frame 0. A tie is the one link to its part, so it is
    met exactly and bends nothing.

    Args:
        typical_depth: [B, N], which sizes the ties like the real edges.
    """
    batch, num_frames = typical_depth.shape
    linked = (lifted.weights > 0).any(-1).cpu().numpy()
    nodes = lifted.edges.cpu().numpy() + num_frames * np.arange(batch)[:, None, None]
    labels = component_labels(nodes[linked], batch * num_frames)
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    needs_tie = np.zeros(batch * num_frames, dtype=bool)
    needs_tie[firsts[(sizes > 1) & (firsts % num_frames > 0)]] = True

    tied = torch.from_numpy(needs_tie).to(typical_depth.device).view(batch, num_frames)
    tied, frames = (
        part[:, : tied.sum(1).max()] for part in tied.byte().sort(descending=True, stable=True)
    )
    slots = torch.arange(lifted.weights.shape[-1], device=tied.device)
    corners = typical_depth.new_tensor(_TIE_POINTS)[slots % len(_TIE_POINTS)]
    points = typical_depth.gather(1, frames)[..., None, None] * corners / 2
    weights = (
        lifted.weights.amax((1, 2), keepdim=True) * tied[..., None] * (slots < len(_TIE_POINTS))
    )
    edges = torch.stack([torch.zeros_like(frames), frames], dim=-1)
    return replace(lifted, points_i=points, points_j=points, edges=edges, weights=weights)
