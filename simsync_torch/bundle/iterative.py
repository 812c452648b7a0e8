"""Conjugate gradients, for reduced matrices that are too full to form or to factor.

That happens where many frames see the same points, as in a long video of one room. Such a graph is
also well connected, so few iterations are needed, each linear in the observations.
"""

from collections.abc import Callable

import torch
from torch import Tensor

MAX_ITERATIONS, BURST = 200, 4  # The host looks after each burst.

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    multiply: Map, precondition: Map, right: Tensor, batch: int, tolerance: float
) -> Tensor:
    """Solve S x = b for each clip of [F, d], until an iteration gains this share of bᵀ x."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).reshape(batch, -1).sum(1)

    def scaled(factors: Tensor, vectors: Tensor) -> Tensor:
        return (factors[:, None] * vectors.reshape(batch, -1)).view(vectors.shape)

    solution, residual, direction = torch.zeros_like(right), right, precondition(right)
    size = dot(residual, direction)
    gained, running = torch.zeros_like(size), size > 0
    for iteration in range(MAX_ITERATIONS):
        if iteration % BURST == 0 and not running.any():
            break
        pushed = multiply(direction)
        running &= (curvature := dot(direction, pushed)) > 0
        length = (size / curvature).where(running, 0)
        solution, residual = solution + scaled(length, direction), residual - scaled(length, pushed)
        gained += length * size
        running &= length * size > tolerance * gained
        previous, size = size, dot(residual, turned := precondition(residual))
        direction = turned + scaled((size / previous).where(running, 0), direction)
    return solution
