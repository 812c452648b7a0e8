"""Let an edge count less as the solved graph contradicts it.

Where depth is poor, cycles have error bars too wide to convict an edge. Yet on a drive, an edge
between frames that are ten apart can consist of distant points, whose depth hardly changes, and of
false matches along a kerb. It then says that the camera stood still, and with its long lever it
shrinks that stretch of the path.
"""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Lifted
from simsync_torch.geometry.transforms import Similarity
from simsync_torch.linalg.precision import full_precision
from simsync_torch.robust.filter import Selection
from simsync_torch.robust.gnc_global import anchor_components
from simsync_torch.robust.portable import masked_median
from simsync_torch.robust.weighting import LEAST_WIDTH
from simsync_torch.sync.layer import InnerLayer, SyncLayer

SHORT_CLIP = 16
"""So few frames have no such edges. They keep their weights, which spares training the solves."""

ROUNDS = 3
WIDTH = 2.0
"""An edge whose residual is this many times the median edge's keeps a quarter of its weight."""

LEAST_SHARE = 1e-3
"""Keeps a frame in the problem while all its edges are doubted."""

LONGEST_SPAN = 32
"""Frames that are farther apart in the input close a loop, whose residual is honest drift."""


@torch.no_grad()
def with_agreement(selection: Selection, lifted: Lifted, layer: SyncLayer) -> Selection:
    """The selection with each edge weighed by its agreement. Each item keeps its total weight."""
    if not selection.inliers.any():
        return selection
    with full_precision(lifted.weights.device):
        weights = selection.weights * _agreement(lifted, lifted.weights * selection.weights, layer)
    if lifted.num_frames is not None:
        weights = weights.where(lifted.num_frames[:, None, None] > SHORT_CLIP, selection.weights)
    before, after = (each.sum((1, 2), keepdim=True) for each in (selection.weights, weights))
    return replace(selection, weights=weights * (before / after).nan_to_num())


def _agreement(lifted: Lifted, weights: Tensor, layer: SyncLayer) -> Tensor:
    """[B, E, 1] Geman-McClure's 1 / (1 + r² / c²)², by reweighted solves.

    Here r is an edge's root mean square residual under the poses, as a share of the distance.

    Args:
        weights: [B, E, K] of the matches, 0 for outliers.
    """
    valid, num_frames = weights > 0, lifted.intrinsics.shape[1]
    used = valid.sum(-1) >= 3
    edges, inner = anchor_components(lifted.edges, used, num_frames), InnerLayer(layer)
    spans = lifted.edges.diff()[..., 0].abs().clamp_min(1)
    judged = used & (spans <= LONGEST_SPAN)
    p, q = (x.to(weights).where(valid[..., None], 1) for x in (lifted.points_i, lifted.points_j))
    # At first the neighbours decide: at full weight, long edges would put them in the wrong.
    shares = spans.to(weights).pow(-3).clamp_min(LEAST_SHARE).where(judged, 1)[..., None]
    for _ in range(ROUNDS):
        solution = inner(p, q, edges, shares * weights * used[..., None], num_frames)
        frames = Similarity.from_poses(solution.poses.to(p), solution.scales.to(p))
        i, j = frames.take(edges[..., 0]), frames.take(edges[..., 1])
        ranges = i.scale[..., None] * p.norm(dim=-1) + j.scale[..., None] * q.norm(dim=-1)
        errors = 2 * (i(p) - j(q)).norm(dim=-1) / ranges
        squares = ((weights * errors.square()).sum(-1) / weights.sum(-1)).nan_to_num()
        width = (WIDTH**2 * masked_median(squares, used)).clamp_min(LEAST_WIDTH**2)
        shares = (1 + squares / width).pow(-2).clamp_min(LEAST_SHARE).where(judged, 1)[..., None]
    return shares
