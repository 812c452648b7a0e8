"""A BAL problem as views and matches: two cameras match where they see the same point."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from simsync_torch.io.formats.bal import BalProblem
from simsync_torch.matching.graph import neighbour_pairs
from simsync_torch.scene.reconstruction import View

PARTNERS = 12
"""The essential graph joins each camera to those with which it shares the most points."""
GREY = 160


def bal_views(
    problem: BalProblem, cameras: Sequence[int]
) -> tuple[list[View], list[NDArray[np.int64]]]:
    """The view of each of the `cameras`, and the file's index of the point at each keypoint."""
    order = np.argsort(problem.frame, kind="stable")
    starts = np.searchsorted(problem.frame[order], np.arange(len(problem.cameras) + 1))
    views, point_ids = [], []
    for camera in cameras:
        own = order[starts[camera] : starts[camera + 1]]
        own = own[np.unique(problem.point[own], return_index=True)[1]]
        pixels, depth = problem.pixels[own].astype(np.float32), problem.depth[own].clip(0)
        cloud = np.c_[pixels, depth].astype(np.float32)
        colours, seen = np.full(cloud.shape, GREY, np.uint8), depth > 0
        views.append(View(pixels, cloud[:, 2], colours, cloud[seen], colours[seen]))
        point_ids.append(problem.point[own])
    return views, point_ids


def shared_points(
    point_ids: Sequence[NDArray[np.int64]], graph: str | NDArray[np.int64], max_matches: int
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Edges [E, 2], and matches [E, K, 2] as indices of keypoints with -1 for padding.

    Args:
        point_ids: each camera's points, in ascending order.
        graph: "auto", "neighbours", "exhaustive", or pairs [E, 2].
        max_matches: a pair that shares more points keeps an even selection of them.
    """
    starts = np.cumsum([0, *map(len, point_ids)])
    ids = np.concatenate(point_ids)
    numbers = np.concatenate([np.arange(1, len(own) + 1) for own in point_ids])
    keypoint = sparse.csr_array((numbers, ids, starts), (len(point_ids), ids.max(initial=0) + 1))
    sees = keypoint.sign()
    edges = _pairs(sees, graph)

    i, j = edges.T
    ends = keypoint[i].multiply(sees[j]).tocsr(), keypoint[j].multiply(sees[i]).tocsr()
    shared = np.diff(ends[0].indptr)
    edges, firsts, shared = edges[shared > 0], ends[0].indptr[:-1][shared > 0], shared[shared > 0]
    kept = np.minimum(shared, max_matches)[:, None]
    slots = np.arange(kept.max(initial=1))
    places = firsts[:, None] + np.minimum(slots, kept - 1) * shared[:, None] // kept
    matches = np.stack([end.data[places] - 1 for end in ends], axis=-1)
    return edges, np.where((slots < kept)[..., None], matches, -1).astype(np.int32)


def _pairs(sees: sparse.csr_array, graph: str | NDArray[np.int64]) -> NDArray[np.int64]:
    if not isinstance(graph, str):
        return np.asarray(graph)
    if graph == "neighbours":
        return np.array(neighbour_pairs(sees.shape[0]), np.int64).reshape(-1, 2)
    counts = (sees @ sees.T).tocoo()
    others = counts.row != counts.col
    rows, columns, shared = counts.row[others], counts.col[others], counts.data[others]
    pairs = np.stack([rows, columns], axis=1)
    if graph == "auto":
        order = np.lexsort((-shared, rows))
        rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
        tree = minimum_spanning_tree(sparse.csr_array((1 / shared, (rows, columns)), counts.shape))
        pairs = np.concatenate([pairs[order[rank < PARTNERS]], np.stack(tree.nonzero(), axis=1)])
    return np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int64)
