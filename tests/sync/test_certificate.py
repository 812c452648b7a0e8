import pytest
import torch

import simsync_torch as ss
from benchmarks.simulations import simulate
from simsync_torch.geometry.transforms import rigid
from simsync_torch.sync import newton
from simsync_torch.sync.solvers import lowrank
from support.rotations import exp_rotation
from support.sync import MODES, objective, relaxation_value, seeded_problem, small


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("first_seed", range(0, 216, 36))
def test_the_bound_meets_clarabels_value_and_never_exceeds_it(first_seed):
    verdicts = set()
    for seed in range(first_seed, first_seed + 36):
        problem, layer = seeded_problem(seed)
        solution = layer(*problem.inputs)
        certificate = solution.certificate
        value, slack = relaxation_value(problem.inputs, layer, solution.scales)
        assert value * (1 - 1e-3) - slack <= certificate.lower_bound <= value + slack, seed
        assert (solution.poses.det() > 0).all(), seed
        if certificate.certified:
            cost = objective(solution.poses, solution.scales, *problem.inputs, layer.scale_weight)
            assert cost <= value * (1 + 1e-6) + slack, seed
        verdicts.add(bool(certificate.certified))
    assert verdicts == {True, False}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("path", "frames", "noise", "loops", "weight", "seed"),
    [("line", 9, 1, 2, 1000, 110), ("line", 7, 10, 0, 0, 44)],
    ids=["stiff regulariser", "singular moments"],
)
def test_the_bound_is_found_with_four_matches_an_edge(path, frames, noise, loops, weight, seed):
    options = {"num_points": 200, "matches": 4, "scale_range": (0.7, 1.4), "reach": 1}
    problem = simulate(path, frames, noise=noise, loops=loops, seed=seed, **options)
    layer = ss.SyncLayer("free", weight)
    solution = layer(*problem.inputs)
    value, slack = relaxation_value(problem.inputs, layer, solution.scales)
    assert value * (1 - 1e-3) <= solution.certificate.lower_bound <= value + slack


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(12, 28))
def test_the_bound_holds_when_the_solver_stops_early(seed, monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 0)
    monkeypatch.setattr(lowrank, "MAX_RANKS", ((100, 3),))
    problem, layer = seeded_problem(seed)
    solution = layer(*problem.inputs)
    value, slack = relaxation_value(problem.inputs, layer, solution.scales)
    assert 0 <= solution.certificate.lower_bound <= value + slack
    assert not solution.certificate.certified


def test_the_staircase_leaves_a_local_minimum(monkeypatch):
    """A ring that is wound once too often is a minimum, and no local step can unwind it."""
    count = 16
    points = torch.tensor([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 9], [0, 0, -9]])
    points = points.double().expand(count, -1, -1)
    edges = torch.stack([torch.arange(count), (torch.arange(count) + 1) % count], dim=1)
    angles = torch.arange(count).double()[:, None] * 2 * torch.pi / count

    def wound(*_):
        turns = exp_rotation(angles * torch.tensor([0, 0, 1]))[None]
        return lowrank.Point(turns, torch.ones(1, count).double(), 0 * turns[..., 0])

    monkeypatch.setattr("simsync_torch.sync.rigidity.tree_start", wound)
    escaped = ss.SyncLayer("fixed")(points, points, edges)
    monkeypatch.setattr(lowrank, "MAX_RANKS", ((100, 3),))
    stuck = ss.SyncLayer("fixed")(points, points, edges)
    assert stuck.certificate.cost > 1
    assert not stuck.certificate.certified
    assert escaped.certificate.certified
    torch.testing.assert_close(escaped.poses, torch.eye(4).double().expand(count, 4, 4))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1e-6, 1e-2, 1, 1e4])
@pytest.mark.parametrize("scale", ["fixed", "staged", "free"])
def test_wrong_poses_are_not_certified(scale, unit, dtype):
    problem, layer = small(), ss.SyncLayer(scale)
    inputs = (unit * problem.points_i).to(dtype), (unit * problem.points_j).to(dtype), problem.edges
    solution = layer(*inputs)
    assert solution.certificate.certified
    unmoved = layer.certify(solution.poses, solution.scales, *inputs)
    assert unmoved.certified

    moved = solution.poses.clone()
    moved[2, 0, 3] += 0.01 * unit
    certificate = layer.certify(moved, solution.scales, *inputs)
    assert not certificate.certified
    assert certificate.lower_bound <= unmoved.cost < certificate.cost


@pytest.mark.parametrize(("scale", "weight"), MODES)
def test_poses_are_certified_in_any_world_frame_and_unit(scale, weight):
    problem, layer = small(), ss.SyncLayer(scale, weight)
    solution = layer(*problem.inputs)
    offset = torch.tensor([3.0, -2, 1]).double()
    poses = rigid(exp_rotation(offset), offset) @ solution.poses
    poses[:, :3, 3] *= 7
    certificate = layer.certify(poses, 7 * solution.scales, *problem.inputs)
    assert certificate.certified
    assert certificate.cost.item() == pytest.approx(solution.certificate.cost.item())


def test_staged_mode_certifies_given_scales_that_free_mode_would_change():
    problem = small()
    scales = torch.tensor([1, 0.9, 1.2, 1.1, 0.8]).double()
    ends = [problem.points_i, problem.points_j]
    scaled = [points * scales[problem.edges[:, end], None, None] for end, points in enumerate(ends)]
    poses = ss.SyncLayer("fixed")(*scaled, problem.edges).poses
    verdicts = [
        bool(ss.SyncLayer(scale).certify(poses, scales, *problem.inputs).certified)
        for scale in ("staged", "free", "fixed")
    ]
    assert verdicts == [True, False, False]


@pytest.mark.parametrize("cheat", [[-1, 1, 1], [0.5, 0.5, 0.5]], ids=["mirrored", "shrunk"])
def test_poses_that_are_not_rigid_are_not_certified_even_at_zero_cost(cheat):
    points = small().points_i[:1]
    poses = torch.eye(4).double().repeat(2, 1, 1)
    poses[1, :3, :3] = torch.tensor(cheat).diag()
    inputs = points, points / torch.tensor(cheat), torch.tensor([[0, 1]])
    certificate = ss.SyncLayer("fixed").certify(poses, torch.ones(2), *inputs)
    assert certificate.cost < 1e-9
    assert not certificate.certified


def test_poses_that_the_matches_leave_open_are_not_certified():
    problem = small(noise=0)
    weights = problem.weights * (problem.edges != 4).all(1, keepdim=True)
    inputs = *problem.inputs[:3], weights
    assert not ss.SyncLayer().certify(problem.poses, problem.scales, *inputs).certified
    assert ss.SyncLayer().certify(problem.poses, problem.scales, *inputs, num_frames=4).certified
