"""Local minimisation, for all items of a batch at once and at any rank."""

import torch
from torch import Tensor

from simsync_torch.sync.factor import Factor, add_diagonal
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.tangent import Tangent

MAX_STEPS = 80
CONVERGED = 1e-4
"""A step is the last if it promises less than this share of the cost's round-off."""


def minimise(problem: Problem, start: Point, friction: float = 0.0) -> Evaluation:
    """Take damped Newton steps on rotations and scales, with the best translations after each.

    Each item has its own damping and stops on its own, so its result does not depend on the
    others. The host waits for the device twice a step.

    Args:
        friction: stiffness to add in every direction, as a share of `Tangent.sizes`. It does not
            move the minimum, and keeps frames that are free to turn from wandering.
    """
    at = problem.settle(start)
    running = problem.graph.free.any(1)
    damping = torch.zeros_like(at.cost)
    last_promise = torch.full_like(at.cost, torch.inf)
    factor: Factor | None = None

    for _ in range(MAX_STEPS):
        tangent = Tangent(problem, at)
        gradient, round_off = tangent.gradient(at), problem.round_off(at.scales)
        if factor is not None:
            # Close to the end the previous factor is good enough, and spares a factorisation.
            step, promise = _step(factor, gradient)
            if (~running | factor.definite & (promise <= CONVERGED * round_off)).all():
                return problem.evaluate(tangent.move(step * running[:, None, None]))

        hessian = tangent.hessian(at, damping.clamp_max(1))
        if friction:
            hessian = add_diagonal(hessian, (friction * tangent.sizes()).diag_embed())
        factor = problem.factorise(hessian)
        step, promise = _step(factor, gradient)
        trial = problem.settle(tangent.move(step / damping.clamp_min(1)[:, None, None]))
        accepted = running & factor.definite & (trial.cost <= at.cost + round_off)
        at = trial.where(accepted, at)

        stalled = (promise <= round_off) & (promise > last_promise / 2)
        done = factor.definite & ((promise <= CONVERGED * round_off) | stalled)
        running = running & ~done & (damping < 1e8)
        if not running.any():
            break
        last_promise = torch.where(accepted, promise, last_promise)
        bolder = torch.minimum(damping / 4, damping.square())
        warier = torch.where(damping > 0, torch.maximum(4 * damping, damping.sqrt() / 2), 1)
        damping = torch.where(accepted, bolder, warier)
    return at


def _step(factor: Factor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The step [B, N, d], and the decrease in cost [B] that it promises."""
    step = factor.solve(-gradient[..., None])[..., 0]
    return step, -(step * gradient).sum((1, 2))
