"""Differentiating a solution through the equation that it satisfies."""

from typing import Any

import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.linalg.factor import Factorisation


def implicit_step(residual: Tensor, hessian: Factorisation) -> Tensor:
    """Zeros, with the derivative of the solution x of g(x, θ) = 0: dx = −H⁻¹ (∂g/∂θ) dθ.

    Args:
        residual: [B, N, d] g at the solution, differentiable in θ.
        hessian: the factor of H = ∂g/∂x.
    """
    return _ImplicitStep.apply(residual, hessian)


def first_order_only(values: Tensor) -> Tensor:
    """The same values. A second derivative through them raises, where it would be wrong.

    `once_differentiable` is not enough: it lets the error pass when the loss is linear.
    """
    return _FirstOrderOnly.apply(values)


def final(gradient: Tensor, *sources: Tensor) -> Tensor:
    """A backward pass's result, which raises if it is differentiated by what it came from."""
    return _Refuse.apply(gradient, *sources) if torch.is_grad_enabled() else gradient


class _ImplicitStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, hessian: Factorisation) -> Tensor:
        ctx.hessian = hessian
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        with torch.no_grad():
            result = -ctx.hessian.solve(grad.detach()[..., None])[..., 0]
        return final(result, grad), None


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        ctx.save_for_backward(values)
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return final(grad, *ctx.saved_tensors)


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, *dependencies: Tensor) -> Tensor:
        return grad.view_as(grad)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        raise SimSyncError(
            "SyncLayer has first derivatives only, and a second one was asked for. "
            "Detach the gradient, or take finite differences of it."
        )
