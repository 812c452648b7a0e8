"""Attaching derivatives to an optimum that was found without them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from simsync_torch.geometry.rotations import axial, hat
from simsync_torch.linalg.implicit import final, implicit_step
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.rigidity import Setup
from simsync_torch.sync.tangent import Tangent


def differentiable(setup: Setup, best: Evaluation) -> tuple[Point, Tensor]:
    """The optimum and its cost [B], as functions of the moments and of any fixed scales."""
    scales = best.scales if setup.problem.free_scales else setup.scales
    *point, cost = _Optimum.apply(setup.moments, scales, setup.problem, best)
    return Point(*point), cost


class _Optimum(torch.autograd.Function):
    """The cost's gradient g is zero at the optimum, and stays so as the problem θ changes.

    So a loss with the gradient v along the tangent space changes by uᵀ (∂g/∂θ) dθ, where
    u = −H⁻¹ v. If u moves T by U, then uᵀ g = tr(U M Tᵀ), and the cost itself is tr(T M Tᵀ).
    """

    @staticmethod
    def forward(
        ctx: Any, moments: Tensor, scales: Tensor, problem: Problem, best: Evaluation
    ) -> tuple[Tensor, ...]:
        ctx.problem, ctx.best = problem, best
        parts = best.rotations, best.scales, best.translations, best.cost
        return tuple(part.clone() for part in parts)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        problem, best = ctx.problem, ctx.best
        by_rotation, by_scale, by_translation, by_cost = grads
        with torch.inference_mode():
            tangent = Tangent(problem, best)
            turn = axial(best.rotations.mT @ by_rotation) / best.scales.unsqueeze(2)
            shift = (best.rotations * by_translation.unsqueeze(3)).sum(2)
            slope = torch.cat([turn, shift, by_scale.unsqueeze(2)][: 2 + problem.free_scales], 2)
            hessian = problem.factorise.damped(tangent.hessian(), tangent.sizes)
            adjoint = tangent.direction(hessian.solve(slope.neg().unsqueeze(3)).squeeze(3))

            optimum, by_cost = best.transposed, by_cost.reshape(-1, 1, 1, 1)
            adjoint = adjoint + by_cost * optimum
            by_moments = problem.pairs(adjoint).bmm(problem.pairs(optimum).mT)
            if ctx.needs_input_grad[1]:
                forces = problem.forces(adjoint + by_cost * optimum)
                by_scale = by_scale + (forces[:, :, :3] * best.rotations.mT).sum((2, 3))
        return final(by_moments.clone(), *grads), final(by_scale.clone(), *grads), None, None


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
    shifts = [implicit_step(force, problem.laplacian) for force in at.forces[:, :, 3:].unbind(3)]
    return Point(rotations, scales, translations + torch.cat(shifts, -1)).where(
        rank_three, implicit
    )
