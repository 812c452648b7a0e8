import importlib.util
import sys

import cvxpy as cp
import pytest
import torch

import simsync_torch as ss
from simsync_torch.sync.inputs import check_inputs
from simsync_torch.sync.rigidity import determine
from simsync_torch.sync.solve import FRAME_LIMITS, build_problem
from simsync_torch.sync.solvers import cone_layer, conic, sdp
from support.sync import MODES, degenerate_cases, relaxation_value, seeded_problem, small


def has_mosek_licence():
    if importlib.util.find_spec("mosek") is None:
        return False
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return False
    return True


LICENSED = has_mosek_licence()
MOSEK = pytest.param("mosek", marks=pytest.mark.skipif(not LICENSED, reason="no MOSEK licence"))


def set_up(problem, layer):
    inputs = check_inputs(*problem.inputs, None)
    whole = build_problem(inputs, layer.scale == "free", layer.scale_weight, "clarabel")
    return determine(whole, layer.scale != "fixed", 1e-11)


def filled_model(problem, layer):
    model = sdp.build_model(len(problem.poses), layer.scale == "free")
    data = sdp.model_data(set_up(problem, layer))
    for parameter, values in zip(model.parameters, data, strict=True):
        parameter.value = values[0].numpy()
    return model


@pytest.mark.parametrize(("scale", "weight"), MODES)
@pytest.mark.parametrize("solver", ["cvxpylayers", "clarabel", "scs", MOSEK])
def test_solvers_agree_on_poses_bound_and_gradients(solver, scale, weight):
    problem = small()

    def solve(name):
        points = torch.stack([problem.points_i, problem.points_i * 1.1]).requires_grad_()
        out = ss.SyncLayer(scale, weight, name)(
            points, problem.points_j.expand_as(points), problem.edges
        )
        (gradient,) = torch.autograd.grad(out.poses.sin().sum() + out.scales.sum(), points)
        assert out.certificate.certified.all()
        return out.poses, out.scales, out.certificate.lower_bound, gradient

    torch.testing.assert_close(solve(solver), solve("lowrank"), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("scale", "weight"), MODES)
@pytest.mark.parametrize("solver", ["clarabel", "scs", MOSEK])
def test_the_cone_program_alone_finds_the_poses_before_any_polish(solver, scale, weight):
    problem, layer = small(), ss.SyncLayer(scale, weight)
    setup = set_up(problem, layer)
    rounded, solution = (
        sdp.round_gram(setup, conic.solve_gram(setup, solver)),
        layer(*problem.inputs),
    )
    torch.testing.assert_close(rounded.rotations[0], solution.poses[:, :3, :3], atol=1e-4, rtol=0)
    torch.testing.assert_close(rounded.scales[0], solution.scales, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", [32, 33, 35])
def test_a_cone_solver_proves_the_relaxations_value_where_it_is_loose(seed):
    problem, layer = seeded_problem(seed)
    layer.solver = "clarabel"
    solution = layer(*problem.inputs)
    value, slack = relaxation_value(problem.inputs, layer, solution.scales)
    assert value * (1 - 1e-3) <= solution.certificate.lower_bound <= value + slack


def test_cvxpylayers_gradients_come_through_the_cone_program(monkeypatch):
    problem, solve_gram = small(), cone_layer.solve_gram

    def gradient():
        points = problem.points_i.clone().requires_grad_()
        solution = ss.SyncLayer("fixed", solver="cvxpylayers")(points, *problem.inputs[1:])
        return torch.autograd.grad(solution.poses[:, :3, :3].sum(), points)[0]

    def with_doubled_gradient(setup):
        gram = solve_gram(setup)
        return 2 * gram - gram.detach()

    usual = gradient()
    monkeypatch.setattr(cone_layer, "solve_gram", with_doubled_gradient)
    torch.testing.assert_close(gradient(), 2 * usual, atol=1e-5, rtol=1e-4)


def test_the_cone_layer_is_compiled_once_per_size():
    cone_layer.compiled.cache_clear()
    for seed in range(3):
        ss.SyncLayer(solver="cvxpylayers")(*small(frames=3, seed=seed).inputs)
    assert cone_layer.compiled.cache_info().misses == 1


@pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")
@pytest.mark.parametrize("solver", ["cvxpylayers", "clarabel"])
@pytest.mark.parametrize("scale", ["staged", "free"])
def test_cone_solvers_survive_degenerate_items(solver, scale):
    problems, solved = zip(*degenerate_cases().values(), strict=True)
    batch = [torch.stack(parts) for parts in zip(*(p.inputs for p in problems), strict=True)]
    batch[0].requires_grad_()
    solution = ss.SyncLayer(scale, solver=solver)(*batch)
    (solution.poses.sum() + solution.scales.sum()).backward()
    assert solution.solved.tolist() == list(solved)
    assert solution.poses.isfinite().all()
    assert batch[0].grad.isfinite().all()


def test_a_solver_that_fails_says_so_and_poses_still_come(monkeypatch):
    def fail(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.warns(ss.SimSyncWarning, match='"clarabel"` gave no solution'):
        solution = ss.SyncLayer(solver="clarabel")(*small().inputs)
    torch.testing.assert_close(solution.poses, ss.SyncLayer()(*small().inputs).poses)


@pytest.mark.parametrize("solver", ["cvxpylayers", "mosek", "clarabel", "scs"])
def test_a_size_beyond_a_cone_solver_is_refused(solver):
    with pytest.raises(ss.SimSyncError, match=f"at most {FRAME_LIMITS[solver]} frames.*lowrank"):
        ss.SyncLayer(solver=solver)(*small().inputs, num_frames=1000)


@pytest.mark.parametrize(("scale", "weight"), MODES)
def test_mosek_gets_one_matrix_variable_and_few_constraints(scale, weight):
    mosek = pytest.importorskip("mosek")
    from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK as Interface

    data, _, _ = filled_model(small(8), ss.SyncLayer(scale, weight)).problem.get_problem_data(
        "MOSEK"
    )
    with mosek.Task() as task:
        Interface.handle_options(task, False, dict(conic.OPTIONS["mosek"]))
        Interface._build_dualized_task(task, data)
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap) == 1e-9
        assert (task.getnumbarvar(), task.getdimbarvarj(0)) == (1, 24)
        assert task.getnumcon() <= 7 * 8


@pytest.mark.skipif(LICENSED, reason="MOSEK has a licence here")
def test_mosek_without_a_licence_names_it_and_leaves_other_solvers_alone():
    pytest.importorskip("mosek")
    with pytest.raises(ss.SimSyncError, match=r"no valid licence.*lowrank"):
        ss.SyncLayer(solver="mosek")(*small().inputs)
    assert ss.SyncLayer(solver="clarabel")(*small().inputs).certificate.certified


def test_mosek_without_its_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(ss.SimSyncError, match=r'pip install "\.\[mosek\]".*lowrank'):
        ss.SyncLayer(solver="mosek")(*small().inputs)
