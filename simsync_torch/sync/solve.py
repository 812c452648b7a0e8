"""One solve from end to end, on checked inputs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.linalg.factor import is_sparse
from simsync_torch.linalg.graph import Mask
from simsync_torch.linalg.implicit import first_order_only
from simsync_torch.sync import gradients
from simsync_torch.sync.edges import merge_edges
from simsync_torch.sync.inputs import Inputs
from simsync_torch.sync.moments import edge_moments
from simsync_torch.sync.newton import minimise
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.rigidity import FINEST_TOLERANCE, Setup
from simsync_torch.sync.solvers.lowrank import optimise
from simsync_torch.workers import keep_heap_warm

FRAME_LIMITS = {"lowrank": None, "cvxpylayers": 50, "mosek": 400, "clarabel": 50, "scs": 200}
"""Cone solvers hold a dense 3N × 3N matrix, and Clarabel one of (3N)⁴ / 4 entries."""
CONTRACTED = 0.1
"""Free scales below this share of what the clouds' radii suggest draw a warning."""
COLLAPSED = 1e-6
"""Below this share a frame's rotation no longer shows in the cost, so it is not solved."""


@dataclass(frozen=True)
class Outcome:
    """A solve's result, batched, in float64 and on the device that it ran on."""

    point: Point  # differentiable
    cost: Tensor  # [B] differentiable
    bound: Tensor  # [B]
    solved: Mask  # [B, N]
    contracted: Mask  # [B, N]
    solver_failed: bool


def check_size(solver: str, num_frames: int) -> None:
    """Refuse at once what would exhaust a cone solver."""
    limit = FRAME_LIMITS[solver]
    if limit is not None and num_frames > limit:
        raise SimSyncError(
            f'`solver="{solver}"` takes at most {limit} frames, and this problem has {num_frames}: '
            'its memory and time grow too fast. Use `solver="lowrank"`, which solves the same '
            "program with the same certificate at any size."
        )


def build_problem(inputs: Inputs, free_scales: bool, scale_weight: float, solver: str) -> Problem:
    """Reduce the matches to moments, on the device that the solve will use."""
    keep_heap_warm()
    parts = [part.flatten(0, 1) for part in (inputs.points_i, inputs.points_j, inputs.weights)]
    if parts[0].device.type == "mps":  # It has no float64.
        parts = [part.cpu() for part in parts]
    moments = edge_moments(*parts)
    if solver != "lowrank" or is_sparse(7 * inputs.present.shape[1], moments.device):
        moments = moments.cpu()
    graph, moments = merge_edges(
        first_order_only(moments), inputs.edges, inputs.used, inputs.present
    )
    return Problem(graph, moments, free_scales, scale_weight if free_scales else 0.0)


def tolerance(inputs: Inputs) -> float:
    """The share of a cloud's size below which its variance may be mere rounding."""
    return max(FINEST_TOLERANCE, inputs.resolution**2)


def solve(whole: Problem, setup: Setup, solver: str, prove: bool = True) -> Outcome:
    """Find, polish and bound the optimum of the determined frames; or just find a minimum."""
    problem, start, gram, failed = setup.problem, setup.start, None, False
    if solver != "lowrank" and problem.graph.shape[1] > 1:
        start, gram, failed = _cone_start(setup, solver)
    with torch.inference_mode():  # It spares a quarter of the time that small problems take.
        if prove:
            best, bound = optimise(problem, start)
        else:
            best = minimise(problem, start)
            bound = torch.zeros_like(best.cost)
    best, bound = best.clone(), bound.clone()

    point, cost = Point(best.rotations, best.scales, best.translations), best.cost
    if setup.moments.requires_grad:
        point, cost = gradients.differentiable(setup, best)
        if gram is not None and gram.requires_grad:
            from simsync_torch.sync.solvers.sdp import first_row

            point = gradients.through_relaxation(setup, point, first_row(setup, gram))

    shrinkage = _shrinkage(setup, best)
    solved = problem.graph.active & (shrinkage > COLLAPSED)
    if (solved != whole.graph.active).any():
        point = _reset(point, problem.graph.tensor(solved))
        # The cost is the objective at the poses returned, but unsolved frames pass no gradient.
        with torch.no_grad():
            remainder = whole.evaluate(point).cost - cost
        cost = cost + remainder
    return Outcome(point, cost, bound, solved, shrinkage < CONTRACTED, failed)


def _cone_start(setup: Setup, solver: str) -> tuple[Point, Tensor, bool]:
    """The rounded solution of a cone solver, its X, and whether it failed for any item."""
    from simsync_torch.sync.solvers import sdp

    if solver == "cvxpylayers":
        from simsync_torch.sync.solvers import cone_layer

        gram = cone_layer.solve_gram(setup)
    else:
        from simsync_torch.sync.solvers import conic

        gram = conic.solve_gram(setup, solver)
    given = gram.isfinite().all(2).all(1)
    gram = torch.where(given[:, None, None], gram, 0)
    return sdp.round_gram(setup, gram).where(given, setup.start), gram, not given.all()


def _shrinkage(setup: Setup, best: Evaluation) -> np.ndarray:
    """[B, N]: free scales over their start, unless the regulariser holds them near 1."""
    if not setup.problem.free_scales:
        return np.ones(best.scales.shape)
    expected = setup.start.scales
    if setup.problem.scale_weight:
        expected = expected.clamp_max(1)
    return (best.scales / expected).cpu().numpy()


def _reset(point: Point, solved: Tensor) -> Point:
    """The identity, scale 1 and no gradient for the frames that are not solved."""
    identity = torch.eye(3, dtype=point.scales.dtype, device=solved.device)
    return replace(
        point,
        rotations=torch.where(solved[..., None, None], point.rotations, identity),
        scales=torch.where(solved, point.scales, 1),
        translations=torch.where(solved[..., None], point.translations, 0),
    )
