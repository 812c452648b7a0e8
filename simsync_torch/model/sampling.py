"""Reading depth, confidence and masks at the matches."""

import torch
from torch import Tensor

from simsync_torch.geometry.lifting import sample_confidence, sample_depth
from simsync_torch.geometry.masks import sample_masks
from simsync_torch.matching.matches import Matches
from simsync_torch.scene.observations import Observations


def sample_matches(
    matches: Matches,
    depth: Tensor,
    confidence: Tensor | None,
    masks: Tensor | None,
    intrinsics: Tensor,
    image_size: tuple[int, int],
    lengths: list[int],
) -> Observations:
    """What the stages need of a batch. The maps are [B, N, h, w], each at any resolution."""
    edges, dtype = matches.edges, intrinsics.dtype
    pixels = matches.keypoints_i.to(dtype), matches.keypoints_j.to(dtype)
    # Both ends are read at once: each reading of a map costs a gradient as large as the map.
    at = edges.flatten(1), torch.stack(pixels, dim=2).flatten(1, 2), image_size
    weights, by_end = matches.weights.to(dtype), (edges.shape[1], 2)
    z_i, z_j = sample_depth(depth, *at).unflatten(1, by_end).unbind(2)
    if masks is not None:
        seen = sample_masks(masks, *at).to(dtype).unflatten(1, by_end)
        weights = weights * torch.minimum(*seen.unbind(2)).nan_to_num().clamp(0, 1)
    sizes = intrinsics.new_tensor(image_size).expand(*intrinsics.shape[:2], 2)
    matched = Observations.from_pairs(
        pixels, (z_i, z_j), edges, weights, intrinsics, sizes, edges.new_tensor(lengths)
    )
    if confidence is None:
        return matched
    trust = sample_confidence(confidence, *at).unflatten(1, by_end)
    return matched.with_confidence(trust.mT.flatten())
