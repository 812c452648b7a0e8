"""Robust rotation averaging, to find the pairs whose rotation the others contradict."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.graphs import component_roots
from simsync_torch.geometry.two_view.pairs import Flags, Floats, Indices, Motions

MOST_ERROR = np.radians(4)
_WIDTHS = np.radians([10, 6, 4, 3, 2, 2, 2])  # of the Cauchy loss, step by step
_NEIGHBOUR_BONUS = 3
"""Repeated structure seldom fools frames that follow each other, so their matches count more."""


def consistent_pairs(frames: Indices, motions: Motions, num_frames: int) -> Flags:
    """[E] the pairs [E, 2] whose rotation lies within `MOST_ERROR` of the consensus."""
    i, j = frames.T
    support = (motions.support + 1.0) * np.where(abs(i - j) == 1, _NEIGHBOUR_BONUS, 1)
    roots = component_roots(frames, num_frames)
    rotations = _along_tree(frames, motions.rotations, 1 / support, roots, num_frames)
    rows = np.arange(len(frames)).repeat(2)
    shape = len(frames), num_frames
    difference = sparse.csr_array((np.tile([-1.0, 1], len(frames)), (rows, frames.ravel())), shape)
    anchors = sparse.diags_array(1.0 * np.isin(np.arange(num_frames), roots))

    def errors() -> Floats:
        return Rotation.from_matrix(
            rotations[i] @ motions.rotations.mT @ rotations[j].mT
        ).as_rotvec()

    for width in _WIDTHS:
        residuals = errors()
        weights = np.sqrt(support) / (1 + np.square(residuals / width).sum(1)) ** 2 + 1e-6
        weighted = difference.T @ sparse.diags_array(weights)
        step = splu((weighted @ difference + anchors).tocsc()).solve(weighted @ residuals)
        rotations = Rotation.from_rotvec(step).as_matrix() @ rotations
    return np.asarray(np.linalg.norm(errors(), axis=1) <= MOST_ERROR)


def _along_tree(
    frames: Indices, second_from_first: Floats, costs: Floats, roots: Indices, count: int
) -> Floats:
    """[N, 3, 3] camera-to-world rotations, chained along the cheapest spanning forest."""
    order = np.argsort(costs, kind="stable")
    keys, first = np.unique((frames.min(1) * count + frames.max(1))[order], return_index=True)
    cheapest = order[first]
    ends = tuple(part.astype(np.int32) for part in np.divmod(keys, count))
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((costs[cheapest], ends), (count, count)))
    parents = csgraph.dijkstra(tree, False, roots, return_predecessors=True, min_only=True)[1]
    children = np.flatnonzero(parents >= 0)
    above = parents[children].astype(np.int64)
    links = cheapest[
        keys.searchsorted(np.minimum(children, above) * count + np.maximum(children, above))
    ]
    rotations, turns = np.tile(np.eye(3), (count, 1, 1)), second_from_first[links]
    rotations[children] = np.where((frames[links, 0] == children)[:, None, None], turns, turns.mT)
    parents[roots] = roots
    for _ in range(count.bit_length()):
        rotations, parents = rotations[parents] @ rotations, parents[parents]
    return rotations
