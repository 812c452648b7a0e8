"""The sum over points of Y Yᵀ, which eliminating them takes from the cameras' matrix.

A point couples every two frames that see it. Points that are seen from much the same frames are
packed into a dense tile, so that the sum is a few batched matrix products, whatever the graph.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from simsync_torch.bundle.problem import Observations

Indices = NDArray[np.int64]

_POINTS_PER_TILE = np.array([32, 64, 192])
_TRACK_LENGTHS = [5, 16]  # that part the three sizes of tile
_MOST_BLOCKS = 1 << 16  # of one product, which bounds its memory


@dataclass(frozen=True)
class _Stack:
    """n tiles of T points and C frames."""

    shape: tuple[int, int, int]
    observations: Tensor  # [M]
    rows: Tensor  # [M] tile · T + the point's place in it
    columns: Tensor  # [M] the frame's place in the tile
    upper: Tensor  # [2, U] the places (i ≤ j) of a tile's blocks
    pairs: Tensor  # [U · n] the pair of frames of each; past the last for padding


class Tiles:
    """The pattern of one set of observations, worked out once on the host.

    Attributes:
        pairs: [Q, 2] the frames (i ≤ j) of the blocks: first every (i, i), then the others.
    """

    def __init__(self, seen: Observations, num_frames: int) -> None:
        frame, point, item = (part.cpu().numpy() for part in (seen.frame, seen.point, seen.item))
        tile, place, sizes = _pack(frame, point, item)
        keys, column = np.unique(tile * num_frames + frame, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(len(sizes) + 1) * num_frames)
        counts, column = np.diff(starts), column - starts[tile]
        padded = np.ceil(1.25 ** np.ceil(np.log(counts) / np.log(1.25))).astype(np.int64)
        kinds, kind = np.unique(
            np.c_[sizes, np.maximum(padded, counts)], axis=0, return_inverse=True
        )

        stacks, codes = [], []
        for index, (size, width) in enumerate(kinds.tolist()):
            alike = np.flatnonzero(kind.ravel() == index)
            width = int(counts[alike].max())
            parts = min(len(alike), -(-len(alike) * width * max(width, size) // _MOST_BLOCKS))
            for tiles in np.array_split(alike, parts):
                number = np.full(len(sizes), -1)
                number[tiles] = np.arange(len(tiles))
                own, slots = np.flatnonzero(number[tile] >= 0), np.arange(width)[:, None]
                frames = keys[np.minimum(starts[tiles] + slots, len(keys) - 1)] % num_frames
                i, j = upper = np.stack(np.triu_indices(width))
                code = np.where(frames[i] == frames[j], 0, frames[j] * num_frames) + frames[i]
                codes.append(np.where(j[:, None] < counts[tiles], code, num_frames**2).ravel())
                rows = number[tile[own]] * size + place[own]
                stacks.append(((len(tiles), size, width), own, rows, column[own], upper))

        known = np.unique(np.concatenate([np.arange(num_frames), [num_frames**2], *codes]))
        later, earlier = np.divmod(known[:-1], num_frames)
        self.pairs = np.c_[earlier, np.maximum(earlier, later)]
        self._stacks = [
            _Stack(shape, *(torch.from_numpy(a).to(seen.frame.device) for a in (*rest, pairs)))
            for (shape, *rest), pairs in zip(stacks, map(known.searchsorted, codes), strict=True)
        ]

    def gram(self, factors: Tensor) -> Tensor:
        """[Q, d, d]: Σ Yᵢᵀ Yⱼ over the points that frames i and j share, from Y [O, 3, d]."""
        size = factors.shape[-1]
        blocks = factors.new_zeros(len(self.pairs) + 1, size, size)
        for stack in self._stacks:
            tiles, points, frames = stack.shape
            dense = factors.new_zeros(tiles * points, 3, frames, size)
            dense[stack.rows, :, stack.columns] = factors[stack.observations]
            dense = dense.view(tiles, 3 * points, frames * size)
            products = (dense.mT @ dense).view(tiles, frames, size, frames, size)
            upper = products[:, stack.upper[0], :, stack.upper[1]]
            blocks.index_add_(0, stack.pairs, upper.flatten(0, 1))
        return blocks[:-1]


def _pack(frame: Indices, point: Indices, item: Indices) -> tuple[Indices, Indices, Indices]:
    """Each observation's tile and its point's place there, and the size of each tile."""
    lengths = np.bincount(point)
    kind = np.searchsorted(_TRACK_LENGTHS, lengths)
    group = kind.copy()
    group[point] = 3 * item + kind[point]
    order = np.lexsort((np.bincount(point, frame) / lengths, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    sizes = _POINTS_PER_TILE[kind[order]]
    tile, place = np.empty_like(lengths), np.empty_like(lengths)
    place[order] = rank % sizes
    tile[order] = np.cumsum(rank % sizes == 0) - 1
    return tile[point], place[point], sizes[rank % sizes == 0]
