"""Summarise each edge's inliers as a similarity with error bars, and test it against the graph."""

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.robust.cycles import Measurements, find_false_edges
from simsync_torch.robust.noise import ranges
from simsync_torch.robust.pairs import Pairs, chunks, fit_similarity, squared_norm
from simsync_torch.robust.portable import leading_eigenvector

INDEPENDENT_MATCHES = 8
"""Depth errors are shared between neighbouring points, so more matches than this do not average."""

LEAST_ERROR = 1e-3
"""As a share of the cloud's radius. Even exact points are not held to more than this."""


def false_edges(lifted: Lifted, inliers: Tensor) -> Tensor:
    """[B, E] True for the edges whose [B, E, K] inliers the rest of their graph contradicts."""
    batch, num_edges, _ = inliers.shape
    num_frames = lifted.intrinsics.shape[1]
    false = inliers.new_zeros(batch * num_edges)
    valid = (inliers & (lifted.edges[..., :1] != lifted.edges[..., 1:])).flatten(0, 1)
    p, q = lifted.points_i.flatten(0, 1), lifted.points_j.flatten(0, 1)
    parts = [(rows[:, 0], *_summarise(pairs)) for rows, _, pairs in chunks(p, q, valid)]
    if parts:
        rows, *summary = (torch.cat(part) for part in zip(*parts, strict=True))
        items = rows // num_edges
        nodes = lifted.edges.flatten(0, 1)[rows] + num_frames * items[:, None]
        numbers = (x.cpu().numpy().astype(float) for x in summary)
        graph = Measurements(nodes.cpu().numpy(), items.cpu().numpy(), *numbers)
        found = find_false_edges(graph, batch * num_frames)
        false[rows] = torch.as_tensor(found, device=false.device)
    return false.view(batch, num_edges)


def _summarise(pairs: Pairs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The last four attributes of `Measurements`."""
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
    last_row = torch.eye(4, dtype=radius.dtype, device=radius.device)[3:].expand(len(radius), 1, 4)
    matrices = torch.cat([fit.matrix, last_row], dim=1)
    return matrices, centres, shift_errors, (shift_errors / lever).clamp_max(1)
