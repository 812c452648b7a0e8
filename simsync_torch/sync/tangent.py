"""The objective to second order around a point, in the directions that keep BᵀB = s² I.

A step has d numbers a frame. At rank 3 they are [ω, τ], and σ if scales are free:
B ← B (I + [ω]× + σ I) and t ← t + R τ. A higher rank r adds 3 (r − 3) ways to tilt B out of its
own span, and r − 3 to τ.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.rotations import trace
from simsync_torch.sync.factor import add_diagonal
from simsync_torch.sync.problem import Evaluation, Point, Problem, multipliers

SMALLEST_SCALE = 1e-60
"""Scales that collapse stop here, so that their squares and inverses stay representable."""


class Tangent:
    """The tangent space at a point. Direction a moves T by R Gₐ diag(s, s, s, 1)."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.generators = problem.graph.tensor(_generators(point.rank, problem.free_scales))
        self.units = pad(point.scales[..., None].expand(-1, -1, 3), (0, 1), value=1.0)

    def gradient(self, at: Evaluation) -> Tensor:
        """[B, N, d]: half the gradient of the cost."""
        local = self.point.rotations.mT @ at.forces * self.units[..., None, :]
        gradient = local.flatten(2) @ self.generators.T
        if self.problem.scale_weight:
            squares = at.scales.square()
            gradient[..., -1] += 2 * self.problem.scale_weight * squares * (squares - 1)
        return gradient

    def hessian(self, at: Evaluation, caution: Tensor | None = None) -> Tensor:
        """[B·N + E, d, d]: half the Hessian, which is M − blockdiag(Λ) on the tangent space.

        Args:
            caution: [B]. From 0 to 1 it blends Newton's matrix into Gauss-Newton's, which is
                never indefinite. Unlike adding a multiple of the identity, this does not stiffen
                the gentle bends of a long trajectory.
        """
        problem, rank = self.problem, self.point.rank
        curvature = multipliers(at)
        share = 1.0 if caution is None else 1 - caution[:, None]
        bending = curvature if caution is None else curvature * (1 - caution[:, None, None, None])
        blocks = add_diagonal(problem.matrix, pad(-bending, (0, 1, 0, 1)))

        entries = problem.graph.entries
        units = self.units.flatten(0, 1)[entries]
        rotations = self.point.rotations.flatten(0, 1)[entries]
        blocks = units[:, 0, :, None] * blocks * units[:, 1, None, :]
        relative = rotations[:, 0].mT @ rotations[:, 1]
        product = (relative[:, :, None, :, None] * blocks[:, None, :, None, :]).flatten(3)
        hessian = self.generators @ (product.flatten(1, 2) @ self.generators.T)

        diagonal = hessian[: at.scales.numel()].diagonal(dim1=1, dim2=2)
        diagonal = diagonal.unflatten(0, problem.graph.shape)
        squares = at.scales.square()
        if problem.free_scales:
            # B is linear in σ, so Λ has no part in this entry. The regulariser has.
            bend = trace(curvature) + 2 * problem.scale_weight * (squares - 1)
            diagonal[..., -1] += squares * (share * bend + 4 * problem.scale_weight * squares)
        if caution is not None:
            diagonal += 1e-12 * caution[:, None, None] * self.sizes()
            if rank > 3:
                # Tilting a flat cloud's normal costs nothing in M. Only Λ can say how far to go.
                stiffness = caution[:, None] * squares * torch.linalg.matrix_norm(curvature)
                diagonal[..., 3 : 3 * rank - 6] += stiffness[..., None]
        return hessian

    def sizes(self) -> Tensor:
        """[B, N, d]: the natural size of the Hessian's diagonal entries."""
        moves_block = self.generators.unflatten(1, (-1, 4))[..., :3].abs().sum((1, 2)) > 0
        turning = self.point.scales.square() * self.problem.sizes
        return torch.where(moves_block, turning[..., None], self.problem.own[..., 3, 3:])

    def move(self, step: Tensor) -> Point:
        """Take a [B, N, d] step, keeping rotations orthogonal and scales positive."""
        point, rank = self.point, self.point.rank
        local = (step @ self.generators).unflatten(2, (rank, 4))
        turn = pad(local[..., :3], (0, rank - 3)).tril(-1)
        turn = turn - turn.mT
        twice = 2 * torch.eye(rank, dtype=step.dtype, device=step.device)
        cayley = torch.linalg.solve_ex(twice - turn, twice + turn).result
        scales = point.scales
        if self.problem.free_scales:
            scales = (scales * (1 + step[..., -1]).clamp_min(0.1)).clamp_min(SMALLEST_SCALE)
        translations = point.translations + (point.rotations @ local[..., 3:])[..., 0]
        return Point(point.rotations @ cayley, scales, translations)


@cache
def _generators(rank: int, free_scales: bool) -> np.ndarray:
    """[d, r·4]: the matrices Gₐ for turns, tilts, translations and scale, in that order."""
    basis = np.eye(rank * 4).reshape(rank, 4, -1)
    turns = [basis[row, column] - basis[column, row] for row, column in ((2, 1), (0, 2), (1, 0))]
    scaling = [basis[0, 0] + basis[1, 1] + basis[2, 2]] if free_scales else []
    return np.stack([*turns, *basis[3:, :3].reshape(-1, rank * 4), *basis[:, 3], *scaling])
