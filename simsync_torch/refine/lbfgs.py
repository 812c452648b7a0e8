"""L-BFGS for a batch of independent problems, at one evaluation a step.

`torch.optim.LBFGS` would treat the batch as one problem, so that a clip's result depended on its
company, and it takes no preconditioner.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

MEMORY = 20


def minimise(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    precondition: Callable[[Tensor], Tensor],
    steps: Iterable[object],
) -> Tensor:
    """Descend from `start` [B, D], once for each item of `steps`. No problem's value ever rises.

    Args:
        objective: from [B, D] to [B], differentiably. Its variables should be scaled so that 1 is
            a large change, for no step moves any of them further.
        precondition: multiplies [B, D] by an estimate of each problem's inverse Hessian.
    """

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        value = objective(point)
        (gradient,) = torch.autograd.grad(value.sum(), point)
        finite = (value.isfinite() & gradient.isfinite().all(-1))[:, None]
        return value.detach()[:, None].where(finite, torch.inf), gradient.where(finite, 0)

    point = start
    value, gradient = evaluate(point)
    radius, scale = torch.ones_like(value), torch.ones_like(value)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in steps:
        direction, shares = -gradient, []
        for move, change, weight in reversed(history):
            shares.append(weight * _dot(move, direction))
            direction = direction - shares[-1] * change
        direction = scale * precondition(direction)
        for (move, change, weight), share in zip(history, reversed(shares), strict=True):
            direction = direction + (share - weight * _dot(change, direction)) * move

        move = direction * (radius / direction.abs().amax(-1, keepdim=True)).nan_to_num().clamp_max(
            1
        )
        new_value, new_gradient = evaluate(point + move)

        # A step that is taken back has still measured the curvature.
        change = new_gradient - gradient
        curvature = _dot(move, change)
        convex = (curvature > 1e-12) & new_value.isfinite()
        history = [*history[1 - MEMORY :], (move, change, (1 / curvature).where(convex, 0))]
        scale = (curvature / _dot(change, precondition(change))).where(convex, scale)

        better = new_value < value
        point = (point + move).where(better, point)
        value, gradient = new_value.where(better, value), new_gradient.where(better, gradient)
        reach = move.abs().amax(-1, keepdim=True)
        radius = radius.maximum(2 * reach).clamp_max(1).where(better, reach / 2)
    return point


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
