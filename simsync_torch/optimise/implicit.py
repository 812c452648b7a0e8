"""A minimum, with its derivative in whatever its problem was made from.

At a minimum the gradient g(x, θ) vanishes, so dx = −H⁻¹ (∂g/∂θ) dθ. Autograd gives ∂g/∂θ, so a new
factor needs no code here.
"""

from typing import Any

import torch
from torch import Tensor

from simsync_torch.linalg.conjugate_gradients import conjugate_gradients
from simsync_torch.linalg.implicit import final
from simsync_torch.optimise.levenberg_marquardt import (
    Damping,
    Evaluation,
    Problem,
    State,
    Termination,
    minimise,
)

TO_ROUND_OFF, NEARLY_NEWTON = Termination(100, 1e-20), Damping(least_curvature=0.01)

_TOLERANCE = 1e-12  # Of a squared error, so the derivative has about five digits.


def differentiable_minimum(
    problem: Problem[State, Evaluation], start: State, termination: Termination, exact: bool
) -> State:
    """As `minimise`. If the cost has a gradient, so has the result.

    Args:
        exact: converge to round-off, and solve with the true Hessian. Short of the minimum that
            may be indefinite, so H is otherwise Gauss-Newton's, without the negative curvature that
            outliers give a robust loss. The derivative is then smoother, and a few tenths off.
    """
    minimum = minimise(problem, start, termination)
    if exact:
        minimum = minimise(problem, minimum, TO_ROUND_OFF, NEARLY_NEWTON)
    if not (torch.is_grad_enabled() and problem.evaluate(minimum)[0].requires_grad):
        return minimum
    step = torch.zeros_like(problem.owners, dtype=torch.float64, requires_grad=True)
    cost, _ = problem.evaluate(problem.move(minimum, step))
    (gradient,) = torch.autograd.grad(cost.sum() / 2, step, create_graph=True)
    return problem.move(minimum, _NewtonStep.apply(gradient, step, problem, minimum, exact))


class _NewtonStep(torch.autograd.Function):
    """−H⁻¹ g, which is 0, but whose derivative is not."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, step: Tensor, *solved: Any) -> Tensor:
        ctx.save_for_backward(gradient, step)
        ctx.solved = solved
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (gradient, step), (problem, minimum, exact) = ctx.saved_tensors, ctx.solved

        def multiply(vector: Tensor) -> Tensor:
            return torch.autograd.grad(gradient, step, vector, retain_graph=True)[0]

        with torch.no_grad():
            cost, at = problem.evaluate(minimum)
            solve = problem.linearise(
                at, torch.full_like(cost, Damping.least), NEARLY_NEWTON.least_curvature
            ).solve
            if exact:
                found = conjugate_gradients(multiply, solve, grad, problem.owners, _TOLERANCE)
            else:
                found = solve(grad)
        return final(-found, grad), None, None, None, None
