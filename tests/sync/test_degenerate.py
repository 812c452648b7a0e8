import warnings

import pytest
import torch

import simsync_torch as ss
from benchmarks.simulations import simulate
from support.sync import MODES, degenerate_cases, objective, relaxation_value, small

CASES = degenerate_cases()
quiet = pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")


def batched(problems):
    return [torch.stack(parts) for parts in zip(*(p.inputs for p in problems), strict=True)]


def solve_with_gradient(layer, problems):
    inputs = batched(problems)
    solution = layer(inputs[0].requires_grad_(), *inputs[1:])
    (
        solution.poses.sin().sum() + solution.scales.sum() + solution.certificate.cost.sum()
    ).backward()
    return solution, inputs[0].grad


@quiet
@pytest.mark.parametrize(("scale", "weight"), MODES)
def test_degenerate_items_are_finite_truthful_and_leave_their_neighbours_alone(scale, weight):
    layer, problems = ss.SyncLayer(scale, weight), [case for case, _ in CASES.values()]
    solution, gradient = solve_with_gradient(layer, [*problems, small(seed=1)])
    alone, gradient_alone = solve_with_gradient(layer, [small(seed=1)])
    torch.testing.assert_close(solution.poses[-1], alone.poses[0])
    torch.testing.assert_close(gradient[-1], gradient_alone[0])
    assert gradient.isfinite().all()

    certificate = solution.certificate
    for item, (name, (problem, expected)) in enumerate(CASES.items()):
        poses, scales, solved = solution.poses[item], solution.scales[item], solution.solved[item]
        assert solved.tolist() == expected, name
        assert (poses[~solved] == torch.eye(4)).all(), name
        assert (scales[~solved] == 1).all(), name
        assert not gradient[item][~solved[problem.edges].all(1)].any(), name
        cost = objective(poses, scales, *problem.inputs, weight).item()
        assert certificate.cost[item].item() == pytest.approx(cost, abs=1e-9), name
        if not all(expected):
            assert not certificate.certified[item], name
            continue
        value, slack = relaxation_value(problem.inputs, layer, scales)
        assert certificate.lower_bound[item] <= value + slack, name
        assert not certificate.certified[item] or cost <= value * (1 + 1e-6) + slack, name


@pytest.mark.parametrize("name", ["flat", "still", "still and flat", "no noise"])
def test_exact_degenerate_scenes_give_the_true_poses_and_are_certified(name):
    problem, _ = CASES[name]
    solution = ss.SyncLayer()(*problem.inputs)
    torch.testing.assert_close(solution.poses, problem.poses)
    assert solution.certificate.certified


@pytest.mark.parametrize("scale", ["fixed", "staged", "free"])
def test_two_matches_on_each_of_two_edges_hold_a_frame(scale):
    problem = small(noise=0, scale_range=(1, 1))
    weights = problem.weights * ((problem.edges != 4).all(1, keepdim=True) | (torch.arange(12) < 2))
    solution = ss.SyncLayer(scale)(*problem.inputs[:3], weights)
    assert solution.solved.all()
    torch.testing.assert_close(solution.poses, problem.poses)


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers", "clarabel"])
@pytest.mark.parametrize("shape", [(0, 4), (0, 0), (2, 0)])
def test_one_frame_is_solved_and_certified(solver, shape):
    points = torch.zeros(*shape, 3, requires_grad=True)
    edges = torch.zeros(shape[0], 2, dtype=torch.long)
    solution = ss.SyncLayer(solver=solver)(points, points, edges)
    solution.poses.sum().backward()
    assert solution.poses.tolist() == [torch.eye(4).tolist()]
    assert solution.solved.all()
    assert solution.certificate.certified


def test_frames_whose_scale_collapses_are_not_solved():
    problem = simulate("line", 40, noise=1.0, matches=10, reach=1)
    with pytest.warns(ss.SimSyncWarning, match="collapsed.*staged"):
        solution, gradient = solve_with_gradient(ss.SyncLayer("free"), [problem])
    assert solution.solved[0, :2].all()
    assert not solution.solved[0, -1]
    assert not solution.certificate.certified
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("disconnected", "frame 3.*disconnected"), ("collinear", "frame 4.*collinear")],
)
def test_the_cause_is_named_once(name, cause):
    layer, (problem, _) = ss.SyncLayer(), CASES[name]
    with pytest.warns(ss.SimSyncWarning, match=cause) as caught:
        layer(*problem.inputs)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layer(*problem.inputs)


def train_on_mixed_batches(steps):
    """Fit a distortion of depth through the layer, with every degenerate case in turn."""
    pools = [[case for case, _ in degenerate_cases(seed).values()] for seed in range(8)]
    distortion = torch.zeros(3, requires_grad=True)
    optimiser = torch.optim.Adam([distortion], lr=1e-4)
    layers = [ss.SyncLayer(*mode) for mode in MODES]
    for step in range(steps):
        pool = pools[step // len(CASES) % len(pools)]
        problems = [pool[step % len(CASES)], small(seed=step), pool[(5 * step + 3) % len(CASES)]]
        points_i, points_j, edges, weights = batched(problems)
        bent = [
            p.float() * (p.float() @ distortion / 10).exp()[..., None] for p in (points_i, points_j)
        ]
        solution = layers[(step + step // len(CASES)) % 4](*bent, edges, weights.float())
        truth = torch.stack([problem.poses for problem in problems]).float()
        optimiser.zero_grad()
        ss.losses.pose_loss(solution, truth).backward()
        assert distortion.grad.isfinite().all(), step
        optimiser.step()
    return distortion


@quiet
def test_a_thousand_steps_on_degenerate_batches_stay_finite():
    assert train_on_mixed_batches(1000).any()
