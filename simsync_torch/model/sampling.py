"""Reading depth, confidence and masks at the matches."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences, sample_confidence, sample_depth
from simsync_torch.geometry.masks import sample_masks
from simsync_torch.matching.matches import Matches


def sample_matches(
    matches: Matches,
    depth: Tensor,
    confidence: Tensor | None,
    masks: Tensor | None,
    intrinsics: Tensor,
    image_size: tuple[int, int],
    lengths: list[int],
) -> Correspondences:
    """What the chain needs of a batch. The maps are [B, N, h, w], each at any resolution."""
    edges, dtype = matches.edges, intrinsics.dtype
    pixels = matches.keypoints_i.to(dtype), matches.keypoints_j.to(dtype)
    weights, ends = matches.weights.to(dtype), list(zip(edges.unbind(-1), pixels, strict=True))
    z_i, z_j = (sample_depth(depth, *end, image_size) for end in ends)
    if masks is not None:
        seen_i, seen_j = (sample_masks(masks, *end, image_size).to(dtype) for end in ends)
        weights = weights * seen_i.minimum(seen_j).nan_to_num().clamp(0, 1)
    sizes = intrinsics.new_tensor(image_size).expand(*intrinsics.shape[:2], 2)
    matched = Correspondences.from_pairs(
        pixels, (z_i, z_j), edges, weights, intrinsics, sizes, edges.new_tensor(lengths)
    )
    if confidence is None:
        return matched
    both = [sample_confidence(confidence, *end, image_size) for end in ends]
    return replace(matched, confidence=torch.stack(both, -1).flatten())
