"""The frame graphs of a whole batch, as one graph.

Frame n of item b is node b·N + n. So items with different graphs need neither padding nor a loop.
The combinatorics run on the host, in SciPy; the sums run on the tensors' device.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array
from torch import Tensor

Mask = NDArray[np.bool_]
T = TypeVar("T")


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
        self._plans: dict[Callable[[Graph], Any], Any] = {}
        self._ends, self._items, self.free = self.plan(_indices)  # `free` is `unknown` there.

    def plan(self, make: Callable[["Graph"], T]) -> T:
        """What depends on the graph alone, made once and fit for use in any grad mode."""
        if make not in self._plans:
            with torch.inference_mode(False):
                self._plans[make] = make(self)
        return self._plans[make]

    @property
    def entries(self) -> tuple[Tensor, Tensor]:
        """[B·N + E] each: the rows and columns of a symmetric matrix's blocks, diagonal first."""
        return self.plan(_entries)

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
        nodes, (pattern, edges) = np.arange(self.active.size), self.plan(_both_ways)
        both_ways = copy(pattern)
        both_ways.data = lengths[edges]
        distances, parents, _ = csgraph.dijkstra(
            both_ways, indices=nodes[:: self.shape[1]], return_predecessors=True, min_only=True
        )
        return distances.reshape(self.shape), np.where(parents < 0, nodes, parents)


def _indices(graph: Graph) -> tuple[Tensor, ...]:
    items = graph.pairs[:, 0] // graph.shape[1]
    return tuple(map(graph.tensor, (graph.pairs.flatten(), items, graph.unknown)))


def _entries(graph: Graph) -> tuple[Tensor, Tensor]:
    nodes = np.arange(graph.active.size)
    rows, columns = (graph.tensor(np.concatenate([nodes, end])) for end in graph.pairs.T)
    return rows, columns


def _both_ways(graph: Graph) -> tuple[Any, NDArray[np.int64]]:
    """The symmetric adjacency matrix, and the edge of each of its entries."""
    count, rows = graph.active.size, graph.pairs.T.ravel()
    order, columns = np.argsort(rows, kind="stable"), graph.pairs.T[::-1].ravel().astype(np.int32)
    starts = np.searchsorted(rows[order], np.arange(count + 1)).astype(np.int32)
    pattern = csr_array((np.ones(len(rows)), columns[order], starts), (count, count))
    return pattern, order % max(len(graph.pairs), 1)
