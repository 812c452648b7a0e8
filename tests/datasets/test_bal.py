from itertools import combinations

import numpy as np

from simsync_torch.datasets import bal as covisibility

RNG = np.random.default_rng(0)
POINT_IDS = [np.sort(RNG.choice(60, 25, replace=False)) for _ in range(6)] + [np.array([], int)]


def matched_ids(edge, matches):
    kept = matches[matches[:, 0] >= 0]
    return POINT_IDS[edge[0]][kept[:, 0]].tolist(), POINT_IDS[edge[1]][kept[:, 1]].tolist()


def test_cameras_match_exactly_where_they_share_points():
    edges, matches = covisibility.shared_points(POINT_IDS, "exhaustive", 400)
    assert edges.tolist() == [list(pair) for pair in combinations(range(6), 2)]
    for (i, j), row in zip(edges, matches, strict=True):
        shared = np.intersect1d(POINT_IDS[i], POINT_IDS[j]).tolist()
        assert matched_ids((i, j), row) == (shared, shared)


def test_a_limit_keeps_distinct_true_matches():
    edges, matches = covisibility.shared_points(POINT_IDS, "neighbours", 4)
    for edge, row in zip(edges, matches, strict=True):
        here, there = matched_ids(edge, row)
        assert here == there
        assert len(set(here)) == 4


def test_the_essential_graph_stays_connected_with_no_partners_to_spare(monkeypatch):
    monkeypatch.setattr(covisibility, "PARTNERS", 0)
    edges, _ = covisibility.shared_points(POINT_IDS, "auto", 400)
    assert len(edges) == 5
    assert set(edges.ravel()) == set(range(6))
