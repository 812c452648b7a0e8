import pytest
import torch

import simsync_torch as ss
from simsync_torch.sync import moments
from support.sync import MODES, seeded_problem, small


def outputs(layer, edges):
    def run(points_i, points_j, weights):
        solution = layer(points_i, points_j, edges, weights)
        return solution.poses, solution.scales, solution.certificate.cost

    return run


def leaves(problem):
    weights = problem.weights * torch.linspace(0.5, 1.5, problem.weights.shape[1])
    return [part.clone().requires_grad_() for part in (problem.points_i, problem.points_j, weights)]


def slope_error(layer, problem, step=1e-5):
    """The relative error of a directional derivative, against central differences."""
    run, inputs = outputs(layer, problem.edges), leaves(problem)
    generator = torch.Generator().manual_seed(0)
    directions = [torch.randn(x.shape, generator=generator).double() for x in inputs]
    directions[2] *= problem.weights

    def loss(along):
        moved = (x + along * d for x, d in zip(inputs, directions, strict=True))
        return sum(part.sin().sum() for part in run(*moved))

    along = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(along), along)
    with torch.no_grad():
        return abs(slope / ((loss(step) - loss(-step)) / (2 * step)) - 1)


@pytest.mark.parametrize(("scale", "weight"), MODES)
def test_lowrank_passes_gradcheck(scale, weight):
    problem = small(frames=4, matches=5)
    run = outputs(ss.SyncLayer(scale, weight), problem.edges)
    assert torch.autograd.gradcheck(run, leaves(problem), atol=1e-7, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize(("scale", "weight"), MODES)
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [("lowrank", 1e-5), ("clarabel", 1e-4), ("scs", 1e-4), ("cvxpylayers", 1e-3)],
)
def test_gradients_match_finite_differences(solver, tolerance, scale, weight):
    assert slope_error(ss.SyncLayer(scale, weight, solver), small(), step=1e-6) < tolerance


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers"])
def test_gradients_are_those_of_the_returned_poses_where_the_relaxation_is_loose(solver):
    problem, _ = seeded_problem(33)
    layer = ss.SyncLayer(solver=solver)
    assert not layer(*problem.inputs).certificate.certified
    assert slope_error(layer, problem, step=1e-7) < 1e-4


def test_the_hand_written_moments_equal_their_plain_twin(monkeypatch):
    monkeypatch.setattr(moments, "CPU_CHUNK", 30)
    inputs = leaves(small())

    def plain(p, q, w):
        one = torch.ones_like(p[..., :1])
        z = torch.cat([p, one, -q, -one], dim=-1)
        return torch.einsum("ek,eka,ekb->eab", w, z, z)

    ours, twin = moments.edge_moments(*inputs), plain(*inputs)
    upstream = torch.rand_like(twin)
    torch.testing.assert_close(ours, twin)
    torch.testing.assert_close(*(torch.autograd.grad(m, inputs, upstream) for m in (ours, twin)))


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers"])
@pytest.mark.parametrize("output", [0, 1, 2], ids=["poses", "scales", "cost"])
def test_a_second_derivative_raises(output, solver):
    problem = small(frames=3)
    inputs = leaves(problem)
    loss = outputs(ss.SyncLayer(solver=solver), problem.edges)(*inputs)[output].sum()
    (gradient,) = torch.autograd.grad(loss, inputs[0], create_graph=True)
    with pytest.raises(ss.SimSyncError, match="first derivatives only"):
        torch.autograd.grad(gradient.square().sum(), inputs[0])
