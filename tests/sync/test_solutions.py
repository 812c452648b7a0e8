import pytest
import torch

import simsync_torch as ss
from benchmarks.simulations import simulate
from simsync_torch.linalg import factor
from support.sync import MODES, objective, seeded_problem, small


@pytest.mark.parametrize("path", ["circle", "grid", "line"])
@pytest.mark.parametrize("scale", ["fixed", "staged", "free"])
def test_exact_points_give_the_true_poses_and_scales(path, scale):
    spread = (1, 1) if scale == "fixed" else (0.5, 2)
    problem = simulate(path, 12, noise=0, matches=20, scale_range=spread)
    solution = ss.SyncLayer(scale)(*problem.inputs)
    torch.testing.assert_close(solution.poses, problem.poses, atol=1e-9, rtol=0)
    torch.testing.assert_close(solution.scales, problem.scales, atol=1e-10, rtol=0)
    assert solution.solved.all()
    assert solution.certificate.certified


@pytest.mark.parametrize(("scale", "weight"), MODES)
def test_cost_is_the_objective_at_the_returned_poses(scale, weight):
    problem = small()
    solution = ss.SyncLayer(scale, weight)(*problem.inputs)
    cost, bound = solution.certificate.cost, solution.certificate.lower_bound
    expected = objective(solution.poses, solution.scales, *problem.inputs, weight)
    assert cost.item() == pytest.approx(expected.item(), rel=1e-9)
    assert solution.certificate.gap == (cost - bound) / (1 + cost + bound)


def test_staged_scales_do_not_shrink_along_a_chain_as_free_ones_do():
    problem = simulate("line", 50, noise=0.05, matches=30, reach=1)
    with pytest.warns(ss.SimSyncWarning, match="collapsed"):
        assert ss.SyncLayer("free")(*problem.inputs).scales[-1] < 0.1
    # Each of 49 ratios is off by 0.05 √(2 / 90), so three σ of their random walk is 0.15.
    assert (ss.SyncLayer("staged")(*problem.inputs).scales - 1).abs().max() < 0.15


def test_the_regulariser_holds_free_scales_near_one():
    problem = simulate("line", 50, noise=0.05, matches=30, reach=1)
    solution = ss.SyncLayer("free", 100.0)(*problem.inputs)
    assert (solution.scales - 1).abs().max() < 0.02
    assert solution.certificate.certified


def test_a_mirrored_frame_is_never_returned_though_it_fits_better():
    problem = small(noise=0.01, scale_range=(1, 1))
    mirror = torch.where(problem.edges[:, 1, None, None] == 4, torch.tensor([-1, 1, 1]), 1)
    layer = ss.SyncLayer("fixed")
    solution = layer(problem.points_i, problem.points_j * mirror, problem.edges)
    torch.testing.assert_close(solution.poses.det(), torch.ones(5).double())
    assert not solution.certificate.certified


def test_rows_of_one_pair_add_up():
    problem = small()
    rows = [part.reshape(-1, 1, 3) for part in (problem.points_i, problem.points_j)]
    one_each = ss.SyncLayer()(*rows, problem.edges.repeat_interleave(12, dim=0))
    torch.testing.assert_close(one_each.poses, ss.SyncLayer()(*problem.inputs).poses)


def test_items_may_differ_in_graph_and_length():
    problems = [small(frames) for frames in (6, 3, 4)]
    pad = torch.nn.utils.rnn.pad_sequence
    parts = zip(*(problem.inputs for problem in problems), strict=True)
    fills = torch.nan, torch.nan, -1, 0
    batch = [pad(part, True, fill) for part, fill in zip(parts, fills, strict=True)]
    solution = ss.SyncLayer()(*batch, num_frames=torch.tensor([6, 3, 4]))
    assert solution.certificate.certified.all()
    assert solution.solved.sum(1).tolist() == [6, 3, 4]
    for poses, problem in zip(solution.poses, problems, strict=True):
        alone = ss.SyncLayer()(*problem.inputs).poses
        torch.testing.assert_close(poses[: len(alone)], alone)
        assert (poses[len(alone) :] == torch.eye(4)).all()


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.parametrize("seed", [4, 9, 14, 19, 28, 33, 34, 35])
def test_sparse_and_dense_paths_agree(seed, monkeypatch):
    problem, layer = seeded_problem(seed)

    def solve():
        points = torch.stack([problem.points_i, problem.points_i * 1.01]).requires_grad_()
        weights = problem.weights.expand(2, -1, -1)
        solution = layer(points, problem.points_j.expand_as(points), problem.edges, weights)
        (gradient,) = torch.autograd.grad(solution.poses.sin().sum(), points)
        return solution.poses, gradient, solution.certificate.certified, solution.certificate

    *dense, dense_certificate = solve()
    monkeypatch.setitem(factor.DENSE_ROWS, "cpu", 0)
    monkeypatch.setattr(factor, "DENSE_SHARE", 2)
    *sparse, sparse_certificate = solve()
    torch.testing.assert_close(sparse, dense, atol=1e-6, rtol=1e-6)
    bounds = sparse_certificate.lower_bound, dense_certificate.lower_bound
    torch.testing.assert_close(*bounds, atol=0, rtol=1e-4)


def test_thousands_of_frames_are_certified_and_differentiated():
    problem = simulate("circle", 3000, num_points=40, matches=20, scale_range=(0.9, 1.1), loops=20)
    points = problem.points_i.requires_grad_()
    solution = ss.SyncLayer()(*problem.inputs)
    solution.poses[-1, :3, 3].sum().backward()
    assert solution.certificate.certified
    assert (solution.poses - problem.poses)[:, :3, :3].abs().max() < 0.1
    assert points.grad.isfinite().all()
    assert points.grad.any()
