"""Preconditioned conjugate gradients, for matrices that are too full to form or to factor."""

from collections.abc import Callable

import torch
from torch import Tensor

BURST = 4  # The host looks after each burst of iterations.

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    multiply: Map,
    precondition: Map,
    right: Tensor,
    owners: Tensor,
    tolerance: float,
    max_iterations: int = 200,
) -> Tensor:
    """Solve independent systems A x = b, each until an iteration gains this share of bᵀ x.

    A system that proves not to be positive definite stops where it is.

    Args:
        right: [n] b.
        owners: [n] the system that each unknown belongs to.
    """
    count = int(owners.max()) + 1 if len(owners) else 0

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return a.dot(b)[None] if count == 1 else a.new_zeros(count).index_add_(0, owners, a * b)

    def each(values: Tensor) -> Tensor:
        return values if count == 1 else values[owners]

    solution, residual, direction = torch.zeros_like(right), right, precondition(right)
    size = dot(residual, direction)
    gained, running = torch.zeros_like(size), size > 0
    for iteration in range(max_iterations):
        if iteration % BURST == 0 and not running.any():
            break
        pushed = multiply(direction)
        running &= (curvature := dot(direction, pushed)) > 0
        step_size = (size / curvature).where(running, 0)
        solution = solution.addcmul(each(step_size), direction)
        residual = residual.addcmul(each(step_size), pushed, value=-1)
        gained += step_size * size
        running &= step_size * size > tolerance * gained
        previous, size = size, dot(residual, turned := precondition(residual))
        direction = turned.addcmul(each((size / previous).where(running, 0)), direction)
    return solution
