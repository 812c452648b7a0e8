"""A frame graph whose matches are indices into each frame's keypoints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.matching.descriptors import Indices
from simsync_torch.matching.graph import Pair
from simsync_torch.matching.matches import Matches


@dataclass(frozen=True, eq=False)
class Links:
    """The edges of a clip and their matches, on the CPU. E may be 0.

    Attributes:
        edges: [E, 2] int64 frames (i, j) with i < j, sorted.
        indices: [E, K, 2] int32 rows of the keypoints of i and of j, the best match first, then
            -1 as padding.
        ignored: for each frame, [K] its keypoints that were found not to be the scene's.
        follows_object: the camera stands still, and the scene is an object that turns before it.
    """

    edges: Tensor
    indices: Tensor
    ignored: Sequence[NDArray[np.bool_]] = ()
    follows_object: bool = False

    @staticmethod
    def pack(matches: Mapping[Pair, Indices]) -> "Links":
        """Pad each pair's [M, 2] matches to the longest."""
        pairs = sorted(matches)
        longest = max(map(len, matches.values()), default=1)
        indices = np.full((len(pairs), longest, 2), -1, np.int32)
        for row, pair in zip(indices, pairs, strict=True):
            row[: len(matches[pair])] = matches[pair]
        edges = np.array(pairs, np.int64).reshape(-1, 2)
        return Links(torch.from_numpy(edges), torch.from_numpy(indices))

    def to_matches(self, keypoints: Sequence[Tensor]) -> Matches:
        """Look the indices up in each frame's keypoints [K, 2]. The result is on their device."""
        # Row 0 of the table is the padding.
        table = torch.cat([keypoints[0].new_zeros(1, 2), *keypoints])
        edges, indices = self.edges.to(table.device), self.indices.to(table.device)
        starts = edges.new_tensor([1, *map(len, keypoints)]).cumsum(dim=0)
        rows = torch.where(indices >= 0, indices + starts[edges][:, None], 0)
        weights = (indices[..., 0] >= 0).to(table.dtype)
        return Matches(edges, table[rows[..., 0]], table[rows[..., 1]], weights)
