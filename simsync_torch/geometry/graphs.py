"""Graphs given by their edges, on the host."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph


def component_labels(edges: NDArray[np.integer], num_nodes: int) -> NDArray[np.int32]:
    """[N] each node's connected component under the [E, 2] edges, numbered by its first node."""
    graph = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(num_nodes, num_nodes))
    return csgraph.connected_components(graph, directed=False)[1]


def component_roots(edges: NDArray[np.integer], num_nodes: int) -> NDArray[np.int64]:
    """The first node of each connected component, in rising order."""
    return np.unique(component_labels(edges, num_nodes), return_index=True)[1]
