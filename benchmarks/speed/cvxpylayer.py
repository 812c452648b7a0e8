"""The peer that a user would write first: the paper's primal SDP in a plain `CvxpyLayer`."""

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor
from torch.nn.functional import one_hot

import simsync_torch as ss
from benchmarks.speed.harness import Measurement, median_seconds
from benchmarks.speed.layer import problem


def solve(frames: int, mode: str = "lsqr") -> Measurement:
    """Forward and backward with free scales. Compiling the layer is not timed.

    Args:
        mode: diffcp's backward solve: its default, which is iterative, or the exact "dense".
    """
    quadratic = cp.Parameter((3 * frames, 3 * frames))
    gram, squares = cp.Variable(quadratic.shape, PSD=True), cp.Variable(frames)
    constraints = [squares[0] == 1]
    for i in range(frames):
        block = gram[3 * i : 3 * i + 3, 3 * i : 3 * i + 3]
        constraints += [cp.diag(block) == squares[i], cp.upper_tri(block) == 0]
    program = cp.Problem(cp.Minimize(cp.sum(cp.multiply(quadratic, gram))), constraints)
    layer = CvxpyLayer(program, [quadratic], [gram], solver_args={"eps": 1e-9, "mode": mode})

    points, others, edges, weights = problem(frames).inputs
    points.requires_grad_()
    gradients: list[Tensor] = []

    def work() -> None:
        (solved,) = layer(_quadratic(points, others, edges, frames))
        blocks = solved[:3].unflatten(1, (frames, 3)).transpose(0, 1)
        gradients[:] = torch.autograd.grad(blocks.sin().sum(), points)

    seconds = median_seconds(work)
    ours = ss.SyncLayer("free")(points, others, edges, weights)
    blocks = ours.scales[:, None, None] * ours.poses[:, :3, :3]
    (exact,) = torch.autograd.grad(blocks.sin().sum(), points)
    return Measurement(
        seconds, f"gradient off by {(gradients[0] - exact).norm() / exact.norm():.0e}"
    )


def _quadratic(points_i: Tensor, points_j: Tensor, edges: Tensor, frames: int) -> Tensor:
    """The paper's Q for unit weights, scaled to a mean diagonal of 1."""
    i, j = one_hot(edges, frames).to(points_i)[:, None].unbind(2)
    by_rotation = i[..., None] * points_i[..., None, :] - j[..., None] * points_j[..., None, :]
    a = by_rotation.flatten(2).flatten(0, 1)
    b = (i - j).expand(-1, points_i.shape[1], -1).flatten(0, 1)[:, 1:]
    quadratic = a.T @ a - (a.T @ b) @ torch.linalg.solve(b.T @ b, b.T @ a)
    return quadratic / quadratic.detach().diagonal().mean()
