import numpy as np
import pytest
import torch
from scipy.sparse import coo_array, csgraph

from benchmarks.simulations import simulate
from simsync_torch.geometry.transforms import Similarity
from simsync_torch.metrics import ate
from simsync_torch.robust import OutlierFilter
from simsync_torch.robust.edge_check import false_edges
from simsync_torch.robust.forest import Forest
from simsync_torch.sync.layer import SyncLayer
from support.outliers import as_lifted, band, corridor, observe
from support.rotations import exp_rotation


def dropped(cameras, true_edges, lies=(), **options):
    """The edges found false. A lie (i, j, k) is an edge (i, j) whose second view is really k's."""
    lies = torch.tensor(lies, dtype=torch.long).view(-1, 3)
    edges = torch.cat([true_edges, lies[:, :2]])
    seen_from = torch.cat([true_edges[:, 1], lies[:, 2]])
    lifted = as_lifted(*observe(cameras, edges, seen_from=seen_from, **options), edges)
    return edges[false_edges(lifted, lifted.weights > 0)[0]].tolist()


@pytest.mark.parametrize("reach", [1, 2])
@pytest.mark.parametrize("path", ["circle", "line", "grid"])
def test_one_false_loop_closure_in_ten_hardly_moves_the_trajectory(path, reach):
    problem = simulate(path, 50, matches=50, scale_range=(0.5, 2), reach=reach, loops=45)
    p, q, edges, weights = problem.inputs
    false = torch.zeros(len(edges), dtype=torch.bool)
    false[(edges[:, 1] - edges[:, 0] > reach).nonzero()[::10]] = True
    centres = q.mean(1, keepdim=True)
    turned = (q - centres) @ exp_rotation(q.new_tensor([0.2, -0.2, 0.1])) + centres
    layer = SyncLayer()

    def run(points_j, **options):
        verdict = OutlierFilter(**options)(as_lifted(p, points_j, edges, weights), layer)
        poses = layer(p, points_j, edges, verdict.weights[0]).poses
        return ate(poses, problem.poses), verdict.false_edges[0]

    spoilt = torch.where(false[:, None, None], turned, q)
    (clean, none), (checked, found) = run(q), run(spoilt)
    assert not none.any()
    assert torch.equal(found, false)
    assert checked < 1.5 * clean < run(spoilt, check_edges=False)[0]


def test_a_run_of_false_closures_that_agree_with_each_other_is_dropped():
    lies = [(10 + step, 60 + step, 11 + step) for step in range(8)]
    assert dropped(corridor(100), band(100, 2), lies) == [[i, j] for i, j, _ in lies]


def test_closures_that_agree_stay_if_drift_explains_their_miss_but_one_alone_goes():
    def found(closures):
        edges = torch.cat([band(100, 1), torch.tensor(closures)])
        p, q = observe(corridor(100), edges)
        q[:99] *= 1.002  # Every step along the way shrinks the unit a little.
        lifted = as_lifted(p, q, edges)
        return edges[false_edges(lifted, lifted.weights > 0)[0]].tolist()

    assert found([[0, 99]]) == [[0, 99]]
    assert found([[0, 99], [1, 99], [0, 98]]) == []


def test_a_false_edge_between_neighbours_is_blamed_and_not_those_that_contradict_it():
    edges = band(30, 3)
    others = edges[(edges != torch.tensor([12, 13])).any(1)]
    assert dropped(corridor(30), others, [(12, 13, 20)]) == [[12, 13]]


def test_false_edges_are_found_among_unordered_photos():
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(200, generator=generator)
    ring = corridor(200)
    cameras = Similarity(ring.scale, ring.rotation[order], ring.translation[order])
    place = order.argsort()
    lies = [place[[i, (i + 40 + 37 * i % 113) % 200, i + 1]].tolist() for i in range(0, 200, 10)]
    assert dropped(cameras, place[band(200, 3)], lies) == [lie[:2] for lie in lies]


def test_a_bridge_is_never_dropped():
    halves = torch.cat([band(10, 2), band(10, 2) + 10])
    assert dropped(corridor(20), halves, [(9, 10, 17)]) == []


@pytest.mark.parametrize("noise", [0, 0.005, 0.05])
def test_honest_drift_round_a_long_loop_is_forgiven(noise):
    edges = torch.cat([band(3000, 1), torch.tensor([[0, 2999]])])
    assert dropped(corridor(3000), edges, noise=noise, matches=10) == []


def test_ten_thousand_frames_lose_their_false_closures_and_keep_the_true():
    revisits = torch.arange(0, 9000, 20)[:, None] + torch.tensor([0, 1000])
    offsets = np.random.default_rng(0).integers(3200, 3800, size=20).tolist()
    lies = [(310 * n, 310 * n + offset, 310 * n + 1) for n, offset in enumerate(offsets)]
    edges = torch.cat([band(10_000, 2), revisits])
    found = dropped(corridor(10_000, laps=10), edges, lies, matches=12)
    assert found == [[i, j] for i, j, _ in lies]


def test_tree_paths_agree_with_scipys_shortest_paths():
    rng = np.random.default_rng(0)
    edges = np.column_stack([np.arange(1, 80), rng.integers(np.arange(79) // 2, np.arange(1, 80))])
    lengths, pairs = rng.uniform(1, 2, 79), rng.integers(80, size=(200, 2))
    forest = Forest.span(edges, lengths, 80, shortest_paths=False)
    meetings = forest.meeting_points(pairs)
    graph = coo_array((lengths, edges.T.astype(np.int32)), shape=(80, 80))
    expected = csgraph.dijkstra(graph, directed=False)[pairs[:, 0], pairs[:, 1]]
    links = lengths[forest.links]
    np.testing.assert_allclose(forest.path_sums(links[:, None], pairs, meetings)[:, 0], expected)
    assert forest.crossings(pairs, meetings) @ links == pytest.approx(expected.sum())
