"""The objective to second order around a point, in the directions that keep BᵀB = s² I.

A step has d numbers a frame. At rank 3 they are [ω, τ], and σ if scales are free:
B ← B + R ([ω]× + σ I) and t ← t + R τ. A higher rank r adds 3 (r − 3) ways to tilt B out of its
own span, and r − 3 to τ.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.rotations import trace
from simsync_torch.linalg.factor import add_diagonal
from simsync_torch.sync.moments import chunks
from simsync_torch.sync.problem import Evaluation, Point, Problem, multipliers

SMALLEST_SCALE = 1e-60
"""Scales that collapse stop here, so that their squares and inverses stay representable."""


class Tangent:
    """The tangent space at a point. Direction a moves Tᵀ by Gₐ Rᵀ."""

    def __init__(self, problem: Problem, at: Evaluation) -> None:
        self.problem, self.at = problem, at
        self.generators, self.half_turns = map(
            problem.graph.tensor, generators(at.rank, problem.free_scales)
        )

    def direction(self, step: Tensor) -> Tensor:
        """[B, N, 4, r]: the change of Tᵀ along a [B, N, d] step, to first order."""
        return (step @ self.generators).view(self.at.forces.shape) @ self.at.rotations.mT

    def gradient(self) -> Tensor:
        """[B, N, d]: half the gradient of the cost."""
        gradient = (self.at.forces @ self.at.rotations).flatten(2) @ self.generators.T
        if weight := self.problem.scale_weight:
            gradient[..., -1] += 2 * weight * self.at.scales * (self.at.scales.square() - 1)
        return gradient

    def hessian(self, damping: Tensor | None = None) -> Tensor:
        """[B·N + E, d, d]: half the Hessian, which is M − blockdiag(Λ) on the tangent space.

        Args:
            damping: [B, 1]. From 0 to 1 it blends Newton's matrix into Gauss-Newton's, which is
                never indefinite. Unlike adding a multiple of the identity, this does not stiffen
                the gentle bends of a long trajectory.
        """
        problem, at, rank = self.problem, self.at, self.at.rank
        bending = curvature = multipliers(at)
        if damping is not None:
            bending = (1 - damping[..., None, None]) * curvature
        blocks = add_diagonal(problem.matrix, bending.neg())
        size = len(self.generators)
        hessian = blocks.new_empty(len(blocks), size, size)
        for rows in chunks(len(blocks), (4 * rank) ** 2 // 8, blocks.device):
            ends = (end[rows] for end in problem.graph.entries)
            left, right = (at.rotations.flatten(0, 1).index_select(0, end) for end in ends)
            hessian[rows] = self._project(blocks[rows], left.mT.bmm(right))

        diagonal = hessian[: at.scales.numel()].diagonal(0, 1, 2).view(*at.scales.shape, -1)
        if problem.free_scales:
            diagonal[..., -1] += trace(bending)  # B is linear in σ, so Λ has no part here.
        if weight := problem.scale_weight:
            squares, share = at.scales.square(), 1 if damping is None else 1 - damping
            diagonal[..., -1] += weight * (4 * squares + 2 * share * (squares - 1))
        if damping is not None:
            diagonal += 1e-12 * damping[..., None] * self.sizes()
            # Tilting a flat cloud's normal costs nothing in M. Only Λ can say how far to go.
            stiffness = damping * torch.linalg.matrix_norm(curvature)
            diagonal[..., 3 : 3 * rank - 6] += stiffness[..., None]
        return hessian

    def _project(self, blocks: Tensor, turns: Tensor) -> Tensor:
        """[n, d, d]: G (M ⊗ RᵢᵀRⱼ) Gᵀ, from the [n, 4, 4] blocks of M and [n, r, r] turns."""
        rank, size = self.at.rank, len(self.generators)
        if rank == 3:  # One product does it. At higher ranks its table would be too large.
            table = self.problem.graph.tensor(_bilinear(self.problem.free_scales))
            outer = turns.view(-1, 9, 1) * blocks.view(-1, 1, 16)
            return outer.view(-1, len(table)).mm(table).view(-1, size, size)
        kronecker = blocks.view(-1, 4, 1, 4, 1) * turns.view(-1, 1, rank, 1, rank)
        half = kronecker.view(-1, 4 * rank).mm(self.generators.T).view(-1, 4 * rank, size)
        return half.mT.reshape(-1, 4 * rank).mm(self.generators.T).view(-1, size, size).mT

    def sizes(self) -> Tensor:
        """[B, N, d]: the natural size of the Hessian's diagonal entries."""
        translates = self.generators[:, -self.at.rank :].any(1)
        return torch.where(translates, self.problem.own[..., 3, 3:], self.problem.sizes[..., None])

    def move(self, step: Tensor) -> Point:
        """Take a [B, N, d] step, keeping rotations orthogonal and scales positive."""
        at, rank, scales = self.at, self.at.rank, self.at.scales
        half = step @ self.half_turns
        # At most a radian a step: a frame of tiny scale would else spin past its matches.
        lever = torch.hypot(scales, 2**0.5 * torch.linalg.vector_norm(half, dim=2))
        half = (half / lever.unsqueeze(2)).view(at.rotations.shape)
        identity = torch.eye(rank, dtype=step.dtype, device=step.device)
        cayley = torch.linalg.solve_ex(identity - half, identity + half).result
        shift = step.narrow(2, 3 * rank - 6, rank).unsqueeze(2)
        if self.problem.free_scales:
            scales = torch.maximum(scales + step[..., -1], 0.1 * scales).clamp_min(SMALLEST_SCALE)
        return Point(at.rotations @ cayley, scales, at.translations + (at.rotations * shift).sum(3))


@cache
def generators(rank: int, free_scales: bool) -> tuple[np.ndarray, np.ndarray]:
    """For turns, tilts, translations and scale, in that order:

    Returns:
        [d, 4·r] the matrices Gₐ, and [d, r·r] half the skew matrices by which they turn R.
    """
    basis = np.eye(4 * rank).reshape(4, rank, 4, rank)
    turns = [basis[a, b] - basis[b, a] for a, b in ((1, 2), (2, 0), (0, 1))]
    scaling = [basis[0, 0] + basis[1, 1] + basis[2, 2]] if free_scales else []
    moves = np.stack([*turns, *basis[:3, 3:].reshape(-1, 4, rank), *basis[3], *scaling])
    upper = np.triu(np.pad(moves[:, :3], ((0, 0), (0, rank - 3), (0, 0))), 1)
    half_turns = (upper.transpose(0, 2, 1) - upper) / 2
    return moves.reshape(len(upper), -1), half_turns.reshape(len(upper), -1)


@cache
def _bilinear(free_scales: bool) -> np.ndarray:
    """[9·16, d·d] from the products of a turn's entries and a block's to a block of the Hessian."""
    moves = generators(3, free_scales)[0].reshape(-1, 4, 3)
    return np.einsum("xia,yjb->abijxy", moves, moves).reshape(9 * 16, -1)
