"""Robust rotation averaging, to find the pairs whose rotation the others contradict."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

from simsync_torch.geometry.graphs import component_roots
from simsync_torch.geometry.two_view.pairs import Flags, Floats, Indices, Motions
from simsync_torch.linalg.system import BlockSystem

MOST_ERROR = np.radians(4)
_WIDTHS = np.radians([10, 6, 4, 3, 2, 2, 2])  # of the Cauchy loss, step by step
_NEIGHBOUR_BONUS = 3
"""Repeated structure seldom fools frames that follow each other, so their matches count more."""


def consistent_pairs(frames: Indices, motions: Motions) -> Flags:
    """[E] the pairs [E, 2] whose rotation lies within `MOST_ERROR` of the consensus."""
    (i, j), count = frames.T, int(frames.max()) + 1
    support = (motions.support + 1.0) * np.where(abs(i - j) == 1, _NEIGHBOUR_BONUS, 1)
    roots = component_roots(frames, count)
    rotations = _along_tree(frames, motions.rotations, 1 / support, roots, count)
    pairs = np.r_[np.arange(count).repeat(2).reshape(-1, 2), frames]
    laplacian = BlockSystem(pairs, np.full((1, count), -1), 1, 0, torch.device("cpu"))

    def errors() -> Floats:
        return Rotation.from_matrix(
            rotations[i] @ motions.rotations.mT @ rotations[j].mT
        ).as_rotvec()

    for width in _WIDTHS:
        residuals = errors()
        weights = np.sqrt(support) / (1 + np.square(residuals / width).sum(1)) ** 2 + 1e-6
        degrees = np.bincount(frames.ravel(), weights.repeat(2)) + np.isin(np.arange(count), roots)
        pulls = np.zeros((count, 1, 3))
        np.add.at(pulls[:, 0], frames, (weights[:, None] * residuals)[:, None] * [[-1], [1]])
        inverse = laplacian.invert(torch.from_numpy(np.r_[degrees, -weights]).view(-1, 1, 1))
        step = inverse.solve(torch.from_numpy(pulls))[:, 0].numpy()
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
