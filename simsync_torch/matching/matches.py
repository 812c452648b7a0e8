"""Matched keypoints, padded into tensors."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.errors import SimSyncError


@dataclass(frozen=True)
class Matches:
    """Matches between pairs of frames. They do not depend on depth, so compute them once.

    Attributes:
        edges: [..., E, 2] pairs of frames (i, j).
        keypoints_i, keypoints_j: [..., E, K, 2] positions (x, y) in the original images' pixels.
        weights: [..., E, K], 0 for padding.
    """

    edges: Tensor
    keypoints_i: Tensor
    keypoints_j: Tensor
    weights: Tensor

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Matches":
        """The same matches on another device."""
        parts = self.edges, self.keypoints_i, self.keypoints_j, self.weights
        return Matches(*(part.to(device, non_blocking=non_blocking) for part in parts))

    @staticmethod
    def stack(clips: Sequence["Matches"]) -> "Matches":
        """Batch the matches of single clips, padding each to the most edges and matches."""
        if not clips or any(clip.weights.ndim != 2 for clip in clips):
            raise SimSyncError(
                "Matches.stack needs the matches of one or more single clips, each with weights "
                "of shape [E, K]. Match each clip without a batch dimension."
            )
        rows, columns = (max(clip.weights.shape[axis] for clip in clips) for axis in (0, 1))

        def padded(clip: Matches) -> tuple[Tensor, ...]:
            more = (0, columns - clip.weights.shape[1], 0, rows - clip.weights.shape[0])
            return (
                pad(clip.edges, (0, 0, *more[2:])),
                pad(clip.keypoints_i, (0, 0, *more)),
                pad(clip.keypoints_j, (0, 0, *more)),
                pad(clip.weights, more),
            )

        return Matches(*(torch.stack(parts) for parts in zip(*map(padded, clips), strict=True)))
