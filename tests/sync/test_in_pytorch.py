import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.overrides import TorchFunctionMode

import simsync_torch as ss
from support.sync import degenerate_cases, seeded_problem, small

PROBLEM = small()
EXPECTED = ss.SyncLayer()(*PROBLEM.inputs)
both_solvers = pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers"])


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.float64, 1e-12), (torch.float32, 1e-4), (torch.float16, 0.1), (torch.bfloat16, 1)],
)
def test_poses_come_in_the_inputs_dtype_and_at_least_float32(dtype, tolerance):
    points = PROBLEM.points_i.to(dtype, copy=True).requires_grad_()
    solution = ss.SyncLayer()(points, PROBLEM.points_j.to(dtype), PROBLEM.edges)
    solution.poses.sum().backward()
    assert (
        solution.poses.dtype == solution.scales.dtype == torch.promote_types(dtype, torch.float32)
    )
    assert (solution.poses - EXPECTED.poses).abs().max() <= tolerance
    assert solution.certificate.certified
    assert points.grad.dtype == dtype
    assert points.grad.isfinite().all()


@both_solvers
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_modes_change_nothing_and_training_goes_on_after_them(solver, mode):
    layer, points = ss.SyncLayer(solver=solver), PROBLEM.points_i.float().requires_grad_()
    rest = PROBLEM.points_j.float(), PROBLEM.edges
    with mode():
        inside = layer(points, *rest)
    outside = layer(points, *rest)
    outside.poses.sum().backward()
    torch.testing.assert_close(inside.poses, outside.poses)
    assert points.grad.any()


@both_solvers
def test_a_used_layer_can_be_copied_pickled_and_restored(solver):
    layer = ss.SyncLayer(solver=solver)
    layer(*PROBLEM.inputs)
    fresh = ss.SyncLayer(solver=solver)
    fresh.load_state_dict(layer.state_dict())
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), fresh:
        assert twin.solver == solver
        torch.testing.assert_close(twin(*PROBLEM.inputs).poses, EXPECTED.poses)


def test_a_compiled_function_gives_the_same_gradient():
    layer = ss.SyncLayer()

    def loss(points):
        return layer(points.sin() + points, PROBLEM.points_j, PROBLEM.edges).poses.square().sum()

    points = PROBLEM.points_i.clone().requires_grad_()
    compiled = torch.compile(loss, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(f(points), points) for f in (compiled, loss)))


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers", "clarabel"])
def test_two_threads_can_share_a_layer(solver):
    layer = ss.SyncLayer(solver=solver)

    def gradient(seed):
        problem = small(frames=4, seed=seed)
        points = problem.points_i.requires_grad_()
        return torch.autograd.grad(layer(*problem.inputs).poses.sum(), points)

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(gradient, range(6)))
    torch.testing.assert_close(together, [gradient(seed) for seed in range(6)], atol=1e-4, rtol=0)


def awkward_problems():
    """Between them they reach the staircase, the test of rigidity and the sparse path."""
    return [PROBLEM, seeded_problem(33)[0], degenerate_cases()["hinge"][0], small(frames=70)]


@pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")
@pytest.mark.parametrize("scale", ["staged", "free"])
@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers", "clarabel"])
def test_no_tensor_is_made_on_the_default_device(solver, scale):
    layer = ss.SyncLayer(scale, solver=solver)
    for problem in awkward_problems()[: 4 if solver == "lowrank" else 1]:
        expected = layer(*problem.inputs)
        points = problem.points_i.clone().requires_grad_()
        with torch.device("meta"):
            solution = layer(points, *problem.inputs[1:])
            solution.poses.sum().backward()
            certificate = layer.certify(solution.poses, solution.scales, *problem.inputs)
        torch.testing.assert_close(solution.poses, expected.poses)
        assert certificate.certified == expected.certificate.certified
        assert points.grad.any()


class Calls(TorchFunctionMode):
    """Counts calls into PyTorch, and those that would make the host wait for a GPU."""

    WAITS = ("__bool__", "item", "tolist", "cpu", "nonzero", "linalg_svd", "linalg_eigh")

    def __init__(self):
        super().__init__()
        self.total = self.waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.total += 1
        self.waits += function.__name__ in self.WAITS
        return function(*args, **(kwargs or {}))


def test_a_batch_costs_few_host_synchronisations_and_no_call_per_item():
    def count(items):
        points = PROBLEM.points_i.repeat(items, 1, 1, 1).requires_grad_()
        others = PROBLEM.points_j.expand_as(points)
        with Calls() as calls:
            ss.SyncLayer()(points, others, PROBLEM.edges)
        return calls

    one, many = count(1), count(64)
    assert many.total == one.total
    assert 0 < many.waits == one.waits <= 15


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")
@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers", "clarabel"])
def test_cuda_agrees_with_the_cpu(solver):
    def solve(problem, device):
        points, *rest = (part.to(device, copy=True) for part in problem.inputs)
        solution = ss.SyncLayer(solver=solver)(points.requires_grad_(), *rest)
        solution.poses.sum().backward()
        assert solution.poses.device == solution.certificate.certified.device == points.device
        return solution.poses.cpu(), solution.certificate.certified.cpu(), points.grad.cpu()

    for problem in [*awkward_problems(), small(frames=300)][: 5 if solver == "lowrank" else 1]:
        torch.testing.assert_close(solve(problem, "cuda"), solve(problem, "cpu"), atol=1e-4, rtol=0)
