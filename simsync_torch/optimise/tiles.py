"""The sums of small outer products that make up the cameras' matrix.

A point couples every two frames that see it. Points that are seen from much the same frames are
packed into a dense tile, so that the sum is a few batched matrix products, whatever the graph.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from simsync_torch.geometry.segments import segment_sum
from simsync_torch.optimise.tracks import Tracks
from simsync_torch.workers import map_in_threads, single_threaded_blas

Indices = NDArray[np.int64]
Array = Any  # NumPy's on a CPU, and else a tensor

MOST_WORK, LEAST_OBSERVATIONS = 12, 40_000
"""Products of blocks for each observation, beyond which one solve by conjugate gradients is
cheaper. Small problems are allowed as many as one of this size."""

Use = Literal["rough solve", "one solve", "many solves"]
_WORTH: dict[Use, int] = {"rough solve": 0, "one solve": 1, "many solves": 10}  # times that

_TRACK_LENGTHS = [2, 4, 8, 16, 40, 100]  # the longest of each kind of tile but the last
_POINTS_PER_TILE = np.array([32, 16, 16, 16, 32, 128, 256])
"""More points make a tile wider and emptier; fewer leave more blocks to add up."""
_STRETCH = np.array([64, 64, 64, 64, 64, 128, 256])
"""A tile's tracks begin within so many frames, or a long video's few long ones make it huge."""
_RUN = 64  # observations of one frame that share a product
_PADDING = 1.15  # The widths of the tiles in a stack differ by at most this factor.
_MOST_BLOCKS = {"cpu": 1 << 12, "accelerator": 1 << 18}  # of one product: a cache, or memory


@dataclass(frozen=True)
class _Stack:
    """n tiles of C frames and T points."""

    sources: Array  # [n, 3 T, C] the lines of the factors that fill them
    rows: Array  # [U] tile · C + i, for the blocks (i ≤ j) that count
    columns: Array  # [U] j
    pairs: Tensor  # [U] their pairs of frames


class Tiles:
    """The pattern of one set of observations, worked out once on the host.

    Args:
        use: of each matrix. A rough solve may miss the directions that cost next to nothing.

    Attributes:
        pairs: [Q, 2] the frames (i ≤ j) of the blocks: first every (i, i), then the others.
        complete: false where the others are too many to sum or to factor, and are left out.
    """

    pairs: Indices
    _stacks: list[_Stack]

    def __init__(self, tracks: Tracks, num_frames: int, use: Use = "many solves") -> None:
        frame, point, item = (
            part.cpu().numpy() for part in (tracks.frame, tracks.point, tracks.item)
        )
        self._device, self._num_frames = tracks.frame.device, num_frames
        runs, owners = _runs(frame)
        self._runs, self._frames = _native(self._moved(runs)), self._moved(owners)

        limit = MOST_WORK * max(len(frame), LEAST_OBSERVATIONS * (item.max(initial=0) + 1))
        limit *= _WORTH[use]
        self.complete = bool(np.square(np.bincount(point)).sum() / 2 <= limit)
        if self.complete:
            self._plan(frame, point, item)
            # Dense panels multiply blocks about ten times as fast as tiles do.
            self.complete = _factorisation_work(self.pairs, num_frames) <= 10 * int(limit)
        if not self.complete:
            self.pairs, self._stacks = np.arange(num_frames).repeat(2).reshape(-1, 2), []

    def _moved(self, indices: Indices) -> Tensor:
        return torch.from_numpy(indices).to(self._device)

    def _plan(self, frame: Indices, point: Indices, item: Indices) -> None:
        num_frames, device, moved = self._num_frames, self._device, self._moved
        tile, place, sizes = _pack(frame, point, item)
        keys, column = np.unique(tile * num_frames + frame, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(len(sizes) + 1) * num_frames)
        counts, frames = np.diff(starts), keys % num_frames
        # One run of slots for each frame of each tile, and an empty one for padding.
        runs = np.r_[0, np.cumsum(np.repeat(sizes, counts))]
        slots = np.full(runs[-1] + sizes.max(initial=0), len(frame))
        slots[runs[column] + place] = np.arange(len(frame))

        stacks, codes = [], []
        most = _MOST_BLOCKS["cpu" if device.type == "cpu" else "accelerator"]
        for tiles in _stacks(sizes, counts, most):
            real = np.arange(width := counts[tiles].max()) < counts[tiles, None]
            own = np.where(real, starts[tiles, None] + np.arange(width), len(keys))
            observations = slots[runs[own][..., None] + np.arange(sizes[tiles[0]])]
            seen = (observations < len(frame)).astype(np.float32)
            number, i, j = np.nonzero(np.triu(seen @ seen.mT))
            first, second = frames[own[number, i]], frames[own[number, j]]
            codes.append(first + (i != j) * second * num_frames)
            stacks.append((_sources(observations), number * width + i, j))

        known, pairs = np.unique(
            np.concatenate([np.arange(num_frames), *codes]), return_inverse=True
        )
        later, earlier = np.divmod(known, num_frames)
        self.pairs = np.c_[earlier, np.maximum(earlier, later)]
        by_stack = np.split(pairs, np.cumsum([num_frames, *map(len, codes)]))[1:-1]
        self._stacks = [
            _Stack(_native(moved(sources)), _native(moved(i)), _native(moved(j)), moved(own))
            for (sources, i, j), own in zip(stacks, by_stack, strict=True)
        ]

    def gram(self, factors: Tensor) -> Tensor:
        """[Q, d, d]: Σ Yᵢᵀ Yⱼ over the points that frames i and j share, from Y [3, d, O]."""
        if not self.complete:
            return self.own(factors)
        size, lines = factors.shape[1], _lines(factors)
        blocks = factors.new_zeros(len(self.pairs), size * size)
        within = _native(torch.arange(size, device=factors.device))

        def upper(stack: _Stack) -> Array:
            width = stack.sources.shape[-1]
            rows = (stack.rows * (size * width) + stack.columns)[:, None] + within * width
            products = _products(lines, stack.sources).reshape(-1, size)
            return _take(products, rows).reshape(-1, size * size)

        workers = torch.get_num_threads() if factors.device.type == "cpu" else 1
        with single_threaded_blas():
            found = map_in_threads(upper, self._stacks, workers)
            for stack, values in zip(self._stacks, found, strict=True):
                blocks.index_add_(0, stack.pairs, torch.as_tensor(values, device=blocks.device))
        return blocks.view(-1, size, size)

    def own(self, factors: Tensor) -> Tensor:
        """[F, d, d]: Σ Jᵀ J over each frame's observations, from J [m, d, O]."""
        products = sum(_products(_lines(rows), self._runs) for rows in factors.split(3))
        products = torch.as_tensor(products, device=factors.device)
        return segment_sum(products, self._frames, self._num_frames)


def _factorisation_work(pairs: Indices, count: int) -> float:
    """Σ w² over the rows' widths w in the Cuthill-McKee order, which seldom beats dissection."""
    graph = csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    places = np.argsort(reverse_cuthill_mckee(graph))[pairs]
    widths = np.zeros(count, np.int64)
    np.maximum.at(widths, places.max(1), np.ptp(places, axis=1))
    return float(np.square(widths).sum())


def _native(tensor: Tensor) -> Array:
    """On a CPU, an array: NumPy sees that Aᵀ A is symmetric, and does half the work."""
    return tensor.numpy() if tensor.device.type == "cpu" else tensor


def _take(table: Array, rows: Array) -> Array:
    return table[rows] if isinstance(table, Tensor) else table.take(rows, axis=0)


def _lines(factors: Tensor) -> Array:
    """[3 (O + 1), d] from [m ≤ 3, d, O], with zeros for the other rows and a last observation."""
    lines, given = (
        factors.new_empty(factors.shape[2] + 1, 3 * factors.shape[1]),
        factors.flatten(0, 1),
    )
    lines[:-1, : len(given)], lines[:, len(given) :], lines[-1] = given.T, 0, 0
    return _native(lines.view(-1, factors.shape[1]))


def _sources(observations: Indices) -> Indices:
    """[n, 3 T, C] the lines of the observations [n, C, T]."""
    lines = 3 * observations.swapaxes(1, 2)[:, :, None] + np.arange(3)[:, None]
    return lines.reshape(len(lines), 3 * lines.shape[1], lines.shape[3])


def _products(lines: Array, sources: Array) -> Array:
    """[n, C d, C d]: Aᵀ A for each tile's matrix A of lines."""
    dense = _take(lines, sources).reshape(*sources.shape[:2], sources.shape[2] * lines.shape[1])
    return dense.mT @ dense


def _pack(frame: Indices, point: Indices, item: Indices) -> tuple[Indices, Indices, Indices]:
    """Each observation's tile and its point's place there, and the size of each tile."""
    lengths = np.bincount(point)
    kind = np.searchsorted(_TRACK_LENGTHS, lengths)
    first, last = np.full_like(lengths, frame.max(initial=0)), np.zeros_like(lengths)
    np.minimum.at(first, point, frame)
    np.maximum.at(last, point, frame)
    mean, clip = np.bincount(point, frame) / lengths, np.zeros_like(lengths)
    clip[point] = item
    start = np.full(clip.max(initial=0) + 1, frame.max(initial=0))
    np.minimum.at(start, clip, first)
    group = len(_STRETCH) * (start[clip] + (first - start[clip]) // _STRETCH[kind]) + kind
    order = np.lexsort((mean, last, first, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    sizes = _POINTS_PER_TILE[kind[order]]
    tile, place = np.empty_like(lengths), np.empty_like(lengths)
    place[order] = rank % sizes
    tile[order] = np.cumsum(rank % sizes == 0) - 1
    return tile[point], place[point], sizes[rank % sizes == 0]


def _stacks(sizes: Indices, widths: Indices, most_blocks: int) -> Iterator[Indices]:
    """Sets of tiles with one number of points, and about one number of frames."""
    kinds = sizes * 1024 + (np.log(widths) / np.log(_PADDING)).astype(np.int64)
    order = np.argsort(kinds, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(kinds[order], prepend=-1)))[1:]:
        width = widths[alike].max()
        blocks = len(alike) * width * max(width, sizes[alike[0]] // 3)
        yield from np.array_split(alike, min(len(alike), -(-blocks // most_blocks)))


def _runs(frame: Indices) -> tuple[Indices, Indices]:
    """The sources of tiles that each hold observations of one frame, and those frames."""
    order = np.argsort(frame, kind="stable")
    ordered = frame[order]
    place = (np.arange(len(order)) - np.searchsorted(ordered, ordered)) % _RUN
    runs = np.full((np.count_nonzero(place == 0), _RUN), len(frame))
    runs[np.cumsum(place == 0) - 1, place] = order
    return _sources(runs[:, None]), ordered[place == 0]
