"""Summarise each edge's inliers as a similarity with error bars, and test it against the graph."""

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust.cycles import Measurements, find_false_edges
from simsync_torch.robust.noise import ranges
from simsync_torch.robust.pairs import Pairs, edge_groups, fit_similarity, squared_norm
from simsync_torch.robust.portable import leading_eigenvector

INDEPENDENT_MATCHES = 8
"""Depth errors are shared between neighbouring points, so more matches than this do not average."""

LEAST_ERROR = 1e-3
"""As a share of the cloud's radius. Even exact points are not held to more than this."""


def false_edges(lifted: Lifted, inliers: Tensor) -> Tensor:
    """[B, E] True for the edges whose [B, E, K] inliers the rest of their graph contradicts."""
    batch, num_edges, _ = inliers.shape
    num_frames = lifted.intrinsics.shape[1]
    false = np.zeros(batch * num_edges, dtype=bool)
    dtype = torch.promote_types(torch.result_type(lifted.points_i, lifted.points_j), torch.float32)
    table = inliers.new_zeros(batch * num_edges, 18, dtype=dtype)
    for rows, pairs in edge_groups(lifted, inliers):
        table[rows] = _summarise(pairs)
    # One transfer carries it all. A float32 holds any frame's number exactly.
    facts = torch.cat([lifted.edges.flatten(0, 1), table], dim=1).cpu().numpy().astype(float)
    used = np.flatnonzero((facts[:, 2] >= 3) & (facts[:, 0] != facts[:, 1]))
    if len(used):
        edges, _, fits, centres, errors = np.split(facts[used], [2, 3, 15, 18], axis=1)
        items, i_from_j = used // num_edges, np.tile(np.eye(4), (len(used), 1, 1))
        i_from_j[:, :3] = fits.reshape(-1, 3, 4)
        nodes = edges.astype(np.int64) + num_frames * items[:, None]
        graph = Measurements(nodes, items, i_from_j, centres, *errors.T)
        false[used] = find_false_edges(graph, batch * num_frames)
    return torch.from_numpy(false).to(inliers.device, non_blocking=True).view(batch, num_edges)


def _summarise(pairs: Pairs) -> Tensor:
    """[E, 18] the number of matches, then the last four attributes of `Measurements`."""
    weights = pairs.valid / ranges(pairs.p, pairs.valid).square()
    weights /= weights.sum(-1, keepdim=True)
    fit = fit_similarity(pairs, weights)
    centres = (pairs.p * weights[:, None]).sum(-1)
    offsets = pairs.p - centres[..., None]
    longest = leading_eigenvector((offsets * weights[:, None]) @ offsets.mT, 8)[..., None]
    # The turn about the cloud's longest axis is the least certain: it has the shortest lever.
    radius, lever = (
        (weights * squared_norm(arms)).sum(-1).sqrt()
        for arms in (offsets, offsets - longest * (longest.mT @ offsets))
    )

    counts = pairs.valid.sum(-1)
    variance = (weights * squared_norm(fit(pairs.q) - pairs.p)).sum(-1) * counts / (counts - 7 / 3)
    shift_errors = (variance / counts.clamp_max(INDEPENDENT_MATCHES)).sqrt()
    shift_errors = shift_errors.maximum(LEAST_ERROR * radius).clamp_min(
        torch.finfo(radius.dtype).tiny
    )
    numbers = torch.stack([counts, shift_errors, (shift_errors / lever).clamp_max(1)], dim=1)
    return torch.cat([numbers[:, :1], fit.matrix.flatten(1), centres, numbers[:, 1:]], dim=1)
