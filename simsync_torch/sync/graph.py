"""The frame graphs of a whole batch, as one graph.

Frame n of item b is node b·N + n. So items with different graphs need neither padding nor a loop.
The combinatorics run on the host, in SciPy; the sums run on the tensors' device.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array
from torch import Tensor

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Graph:
    """Distinct edges between the active frames of B items with N frames each."""

    pairs: NDArray[np.int64]  # [E, 2] nodes i < j, sorted
    active: Mask  # [B, N], always true for frame 0
    device: torch.device

    @property
    def shape(self) -> tuple[int, int]:
        return self.active.shape[0], self.active.shape[1]

    @cached_property
    def ends(self) -> Tensor:
        """[E, 2]: `pairs` on the device."""
        return self.tensor(self.pairs)

    @cached_property
    def items(self) -> Tensor:
        """[E]: the batch item of each edge."""
        return self.ends[:, 0] // self.shape[1]

    @cached_property
    def free(self) -> Tensor:
        """[B, N]: the unknowns, which are all active frames but the first."""
        return self.tensor(self.active & (np.arange(self.shape[1]) > 0))

    @cached_property
    def entries(self) -> Tensor:
        """[B·N + E, 2]: where a symmetric matrix on this graph has blocks, the diagonal first."""
        nodes = torch.arange(self.active.size, device=self.device)
        return torch.cat([nodes[:, None].expand(-1, 2), self.ends])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, non_blocking=self.device.type == "cuda")

    def at_ends(self, values: Tensor) -> Tensor:
        """Per-frame values [B, N, ...] at both ends of each edge: [E, 2, ...]."""
        taken = values.flatten(0, 1).index_select(0, self.ends.flatten())
        return taken.unflatten(0, self.ends.shape)

    def sum_ends(self, values: Tensor) -> Tensor:
        """Values at the ends of edges [E, 2, ...], summed by frame: [B, N, ...]."""
        total = values.new_zeros(self.active.size, *values.shape[2:])
        total.index_add_(0, self.ends.flatten(), values.flatten(0, 1))
        return total.unflatten(0, self.shape)

    def sum_edges(self, values: Tensor) -> Tensor:
        """Per-edge values [E], summed by item: [B]."""
        return values.new_zeros(self.shape[0]).index_add_(0, self.items, values)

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

    def reachable(self, edges: Mask) -> Mask:
        """[B, N]: the frames that the chosen [E] edges join to their item's frame 0."""
        adjacency = self._rooted(self.pairs[edges], np.ones(edges.sum()))
        _, labels = csgraph.connected_components(adjacency, directed=False)
        return (labels[:-1] == labels[-1]).reshape(self.shape)

    def spanning_tree(self, strength: NDArray[np.float64]) -> tuple[np.ndarray, np.ndarray]:
        """Each item's tree of strongest edges, hanging from its frame 0.

        Returns:
            The parent of each node [B·N], which is itself if it has none, and the indices of the
            tree's edges.
        """
        ranks = np.argsort(np.argsort(-strength, kind="stable")) + 1.0
        tree = csgraph.minimum_spanning_tree(self._rooted(self.pairs, ranks), overwrite=True)
        root = self.active.size
        parents = csgraph.breadth_first_order(tree, root, directed=False)[1][:-1]
        parents = np.where((parents < 0) | (parents == root), np.arange(root), parents)
        return parents, np.flatnonzero((parents[self.pairs] == self.pairs[:, ::-1]).any(1))

    def _rooted(self, pairs: NDArray[np.int64], lengths: NDArray[np.float64]) -> csr_array:
        """The adjacency matrix, with one more node that is joined to every item's frame 0."""
        root = self.active.size
        firsts = np.arange(0, root, self.shape[1])
        starts = np.searchsorted(np.append(pairs[:, 0], [root] * len(firsts)), np.arange(root + 2))
        columns = np.append(pairs[:, 1], firsts).astype(np.int32)
        values = np.append(lengths, np.ones(len(firsts)))
        return csr_array((values, columns, starts.astype(np.int32)), shape=(root + 1, root + 1))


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
