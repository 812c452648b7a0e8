"""Attaching derivatives to an optimum that was found without them."""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import axial, hat
from simsync_torch.sync.factor import Factor
from simsync_torch.sync.implicit import implicit_step
from simsync_torch.sync.problem import Evaluation, Point
from simsync_torch.sync.rigidity import Setup
from simsync_torch.sync.tangent import Tangent


def differentiable(setup: Setup, best: Evaluation) -> tuple[Point, Tensor]:
    """The optimum and its cost [B], as functions of the moments.

    The gradient of the cost is zero at the optimum, and stays so as the moments change. So the
    backward pass is one solve with the Hessian, and the cost needs none.
    """
    problem = setup.problem
    scales = best.scales if problem.free_scales else setup.scales
    live = replace(problem, moments=setup.moments)
    at = live.evaluate(Point(best.rotations, scales, best.translations))
    tangent = Tangent(problem, best)

    def hessian() -> Factor:
        return problem.factorise.damped(tangent.hessian(), tangent.sizes())

    step = implicit_step(tangent.gradient(at.forces), hessian)
    turn, shift, growth = step.tensor_split([3, 6], dim=-1)
    # Scales that cannot move still join the graph, so that a loss on them has a zero gradient.
    scales = scales + growth.sum(-1)
    rotations = best.rotations + best.rotations @ hat(turn / best.scales.unsqueeze(2))
    translations = best.translations + (best.rotations * shift.unsqueeze(2)).sum(3)
    return Point(rotations, scales, translations), at.cost


def through_relaxation(setup: Setup, implicit: Point, blocks: Tensor) -> Point:
    """The same optimum, with the derivatives of a cone program's solution.

    Args:
        implicit: the result of `differentiable`.
        blocks: [B, N, 3, 3] X's first row of blocks, differentiable. Where X has rank 3, these
            are the matrices s R. Other items keep their implicit derivatives, since the poses
            that are returned for them are not the cone program's.
    """
    problem = setup.problem
    rotations, scales = implicit.rotations.detach(), implicit.scales.detach()
    local = rotations.mT @ blocks / scales[..., None, None]
    identity = torch.eye(3, dtype=local.dtype, device=local.device)
    rank_three = (local - identity).abs().amax((1, 2, 3)) < 1e-4

    change = (local - local.detach()) * problem.graph.free[..., None, None]
    rotations = rotations + rotations @ hat(axial(change) / 2)
    growth = change.diagonal(dim1=2, dim2=3).mean(2)
    scales = scales * (1 + growth) if problem.free_scales else setup.scales
    translations = implicit.translations.detach()
    at = replace(problem, moments=setup.moments).evaluate(Point(rotations, scales, translations))
    shifts = [
        implicit_step(force, lambda: problem.laplacian) for force in at.forces[:, :, 3:].unbind(3)
    ]
    return Point(rotations, scales, translations + torch.cat(shifts, -1)).where(
        rank_three, implicit
    )
