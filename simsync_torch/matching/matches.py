"""Matched keypoints, padded into tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError
from simsync_torch.record import Index, Record


@dataclass(frozen=True)
class Matches(Record):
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

    def __getitem__(self, index: Index) -> Self:
        # The clips of a batch may share one [E, 2] list of edges.
        edges = self.edges.expand(*self.weights.shape[:-1], 2)
        return Record.__getitem__(replace(self, edges=edges), index)

    def _batch_size(self) -> int | None:
        return len(self.weights) if self.weights.ndim > 2 else None

    @classmethod
    def stack(cls, clips: Sequence[Self]) -> Self:
        """Batch the matches of single clips, padding each to the most edges and matches."""
        check_argument("matches", clips, Sequence[Matches])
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

        return cls(*(torch.stack(parts) for parts in zip(*map(padded, clips), strict=True)))
