"""Rooted spanning forests, with sums along their paths by pointer doubling: O(N log N), no loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from simsync_torch.geometry.graphs import component_roots

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Nodes = NDArray[np.int32]


@dataclass(frozen=True)
class Forest:
    """A spanning forest of N nodes. Node N is added above all roots, and is its own parent.

    Attributes:
        children: [T] the nodes that are not roots.
        links: [T] the edge that joins each of them to its parent.
        ancestors: for k = 0, 1, ..., the [N + 1] ancestors 2ᵏ levels up.
    """

    children: Integers
    links: Integers
    ancestors: list[Integers]

    @classmethod
    def span(
        cls, edges: Integers, costs: Floats, num_nodes: int, *, shortest_paths: bool
    ) -> Forest:
        """The forest of least total cost, or that of the cheapest paths from each root.

        Args:
            edges: [E, 2] pairs of different nodes, which may repeat.
            costs: [E], positive.
        """
        low, high = np.sort(edges, axis=1).T
        order = np.argsort(costs, kind="stable")
        keys, first = np.unique((low * num_nodes + high)[order], return_index=True)
        cheapest = order[first]
        ends = low[cheapest].astype(np.int32), high[cheapest].astype(np.int32)
        search = _shortest_paths if shortest_paths else _lightest_forest
        parents = search(*ends, costs[cheapest], num_nodes)
        children = np.flatnonzero(parents < num_nodes)
        above = parents[children].astype(np.int64)
        wanted = np.minimum(children, above) * num_nodes + np.maximum(children, above)
        ancestors = [np.full(num_nodes + 1, num_nodes)]
        ancestors[0][children] = above
        while (ancestors[-1] < num_nodes).any():
            ancestors.append(ancestors[-1][ancestors[-1]])
        return cls(children, cheapest[np.searchsorted(keys, wanted)], ancestors)

    def compose(self, parent_from_child: Floats) -> Floats:
        """Chain the links' [T, 4, 4] transforms into [N + 1, 4, 4] maps from node to root."""
        maps = np.tile(np.eye(4), (len(self.ancestors[0]), 1, 1))
        maps[self.children] = parent_from_child
        for above in self.ancestors:
            maps = maps[above] @ maps
        return maps

    def meeting_points(self, pairs: Integers) -> Integers:
        """The lowest common ancestors of [P, 2] pairs of nodes in the same tree."""
        depths = self._from_root(np.ones((len(self.links), 1)))[:, 0].astype(np.int64)
        shallow, deep = np.take_along_axis(pairs, np.argsort(depths[pairs], axis=1), axis=1).T
        rise = depths[deep] - depths[shallow]
        for level, above in enumerate(self.ancestors):
            deep = np.where(rise >> level & 1, above[deep], deep)
        for above in reversed(self.ancestors):
            apart = above[deep] != above[shallow]
            deep, shallow = np.where(apart, above[[deep, shallow]], [deep, shallow])
        return np.where(deep == shallow, deep, self.ancestors[0][deep])

    def path_sums(self, values: Floats, pairs: Integers, meetings: Integers) -> Floats:
        """Sum the links' [T, C] values along the path between each pair: [P, C]."""
        sums = self._from_root(values)
        return sums[pairs[:, 0]] + sums[pairs[:, 1]] - 2 * sums[meetings]

    def crossings(self, pairs: Integers, meetings: Integers) -> Floats:
        """For each of the [T] links, how many of the paths between the pairs run through it."""
        size = len(self.ancestors[0])
        counts = np.bincount(pairs.ravel(), minlength=size).astype(np.float64)
        counts -= 2 * np.bincount(meetings, minlength=size)
        for above in self.ancestors:
            counts += np.bincount(above, counts, minlength=size)
        return counts[self.children]

    def _from_root(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.ancestors[0]), values.shape[1]))
        sums[self.children] = values
        for above in self.ancestors:
            sums = sums + sums[above]
        return sums


def _shortest_paths(low: Nodes, high: Nodes, costs: Floats, num_nodes: int) -> Nodes:
    """[N] each node's parent on its cheapest path from its part's first node, or N for that."""
    graph = csr_array((costs, (low, high)), shape=(num_nodes, num_nodes))
    roots = component_roots(np.column_stack([low, high]), num_nodes)
    _, parents, _ = csgraph.dijkstra(
        graph, directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    return np.where(parents < 0, num_nodes, parents)


def _lightest_forest(low: Nodes, high: Nodes, costs: Floats, num_nodes: int) -> Nodes:
    """The same in the forest of least total cost. The edges are sorted by `low`."""
    # Node N has the dearest edges, one to every node. The tree takes that to each part's first.
    nodes = np.arange(num_nodes + 1, dtype=np.int32)
    costs = np.concatenate([costs, costs.max() * (2 + nodes[:-1])])
    starts = np.append(np.searchsorted(low, nodes), len(costs)).astype(np.int32)
    graph = csr_array((costs, np.concatenate([high, nodes[:-1]]), starts), shape=nodes.shape * 2)
    tree = csgraph.minimum_spanning_tree(graph, overwrite=True)
    return csgraph.breadth_first_order(tree, num_nodes, directed=False)[1][:-1]
