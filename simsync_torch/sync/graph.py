"""The frame graphs of a whole batch, as one graph.

Frame n of item b is node b·N + n. So items with different graphs need neither padding nor a loop.
The combinatorics run on the host, in SciPy; the sums run on the tensors' device.
"""

from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array
from torch import Tensor

Mask = NDArray[np.bool_]


class Graph:
    """Distinct edges between the active frames of B items with N frames each.

    Args:
        pairs: [E, 2] nodes i < j, sorted.
        active: [B, N], always true for frame 0.
    """

    def __init__(self, pairs: NDArray[np.int64], active: Mask, device: torch.device) -> None:
        self.pairs, self.active, self.device = pairs, active, device
        self.shape = active.shape[0], active.shape[1]
        self.unknown = active & (np.arange(self.shape[1]) > 0)  # [B, N]
        self._ends = self.tensor(pairs.flatten())
        self._items = self.tensor(pairs[:, 0] // self.shape[1])

    @cached_property
    def free(self) -> Tensor:
        """[B, N]: `unknown` on the device. These are all active frames but the first."""
        return self.tensor(self.unknown)

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """[B·N + E] each: the rows and columns of a symmetric matrix's blocks, diagonal first."""
        nodes = np.arange(self.active.size)
        rows, columns = (self.tensor(np.concatenate([nodes, end])) for end in self.pairs.T)
        return rows, columns

    def tensor(self, array: np.ndarray) -> Tensor:
        values = torch.from_numpy(array)
        return values if self.device.type == "cpu" else values.to(self.device, non_blocking=True)

    def at_ends(self, values: Tensor) -> Tensor:
        """Per-frame values [B, N, ...] at both ends of each edge: [E, 2, ...]."""
        return values.flatten(0, 1).index_select(0, self._ends).view(-1, 2, *values.shape[2:])

    def sum_ends(self, values: Tensor) -> Tensor:
        """Values at the ends of edges [E, 2, ...], summed by frame: [B, N, ...]."""
        rest = values.shape[2:]
        total = values.new_zeros(self.active.size, *rest)
        return total.index_add_(0, self._ends, values.flatten(0, 1)).view(*self.shape, *rest)

    def sum_edges(self, values: Tensor) -> Tensor:
        """Per-edge values [E], summed by item: [B]."""
        return values.new_zeros(self.shape[0]).index_add_(0, self._items, values)

    def among(self, frames: Mask) -> tuple["Graph", Tensor]:
        """The graph between the [B, N] `frames`, and the indices of the edges that remain."""
        kept = np.flatnonzero(frames.ravel()[self.pairs].all(1))
        return Graph(self.pairs[kept], frames, self.device), self.tensor(kept)

    def of_items(self, items: Mask) -> tuple["Graph", Tensor]:
        """The graph of the [B] `items`, and the indices of the edges that remain."""
        item, frame = np.divmod(self.pairs, self.shape[1])
        kept = np.flatnonzero(items[item[:, 0]])
        pairs = (np.cumsum(items)[item[kept]] - 1) * self.shape[1] + frame[kept]
        return Graph(pairs, self.active[items], self.device), self.tensor(kept)

    def shortest_paths(self, lengths: NDArray[np.float64]) -> tuple[np.ndarray, np.ndarray]:
        """The tree of shortest paths from each item's frame 0, along edges of these [E] lengths.

        Returns:
            Each frame's distance [B, N], infinite where no path leads, and each node's parent
            [B·N], which is itself where it has none.
        """
        nodes = np.arange(self.active.size)
        rows, columns = self.pairs.T.ravel(), self.pairs.T[::-1].ravel().astype(np.int32)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(len(nodes) + 1)).astype(np.int32)
        both_ways = csr_array((np.tile(lengths, 2)[order], columns[order], starts), nodes.shape * 2)
        distances, parents, _ = csgraph.dijkstra(
            both_ways, indices=nodes[:: self.shape[1]], return_predecessors=True, min_only=True
        )
        return distances.reshape(self.shape), np.where(parents < 0, nodes, parents)


def merge_edges(
    moments: Tensor, edges: NDArray[np.int64], used: Mask, present: Mask
) -> tuple[Graph, Tensor]:
    """Drop padding, turn every edge to i < j, and add up the rows of the same pair.

    Args:
        moments: [B·E, 8, 8].
        edges, used, present: as in `Inputs`.
    """
    nodes = (edges + present.shape[1] * np.arange(len(edges))[:, None, None])[used]
    keys, merged = np.unique(nodes.min(1) * present.size + nodes.max(1), return_inverse=True)
    graph = Graph(np.stack(np.divmod(keys, present.size), axis=1), present, moments.device)
    if not used.all():
        moments = moments.index_select(0, graph.tensor(np.flatnonzero(used)))
    if (backwards := nodes[:, 0] > nodes[:, 1]).any():
        turned = moments.roll((4, 4), (1, 2))
        moments = torch.where(graph.tensor(backwards)[:, None, None], turned, moments)
    return graph, moments.new_zeros(len(keys), 8, 8).index_add_(0, graph.tensor(merged), moments)
