"""The dual bound, and the verdict that follows from it.

For any symmetric Λᵢ and any T with BᵢᵀBᵢ = αᵢ I,

    cost(T) = tr(T Z Tᵀ) + Σ [αᵢ tr Λᵢ + λ (αᵢ − 1)²],    Z = M − blockdiag(Λ).

If Z is positive definite on the free frames, the first term has a minimum over all T, and each
bracket has one over αᵢ. Their sum bounds every cost from below. This is weak duality: it holds for
whatever Λ, so it trusts no solver. The point only suggests a good Λ.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.rotations import trace
from simsync_torch.linalg.factor import Factorisation, add_diagonal
from simsync_torch.sync.problem import Evaluation, Problem, multipliers
from simsync_torch.sync.solution import Certificate

RELATIVE_GAP = 1e-6
LEAST_SHRINKAGE = 1e-9
NUDGE = 1e-13
"""A flat cloud leaves Z singular. Λ moves by this share of the frame's size to decide the sign."""


class Dual:
    """The multipliers that a point suggests, and the bounds that they prove."""

    def __init__(self, problem: Problem, at: Evaluation) -> None:
        self.problem, self.at = problem, at
        self.multipliers = multipliers(at)
        self.nudge = identity = torch.eye(3, dtype=at.cost.dtype, device=at.cost.device)
        if problem.free_scales:
            # The bracket is least at this point's α only if tr Λ = −2λ (α − 1), so set the trace
            # to that. The nudge must keep it: what it adds across a cloud, it takes along it.
            excess = trace(self.multipliers) + 2 * problem.scale_weight * (at.scales.square() - 1)
            self.multipliers = self.multipliers - excess[..., None, None] / 3 * identity
            self.nudge = identity - 3 * _shapes(problem)

    def shrink(self, shrinkage: Tensor | None = None) -> tuple[Tensor, Factorisation]:
        """Multipliers shrunk by 1 / (1 + shrinkage) and nudged, and the factor of their Z.

        Where Z is not definite, enough shrinkage [B] makes it so, at the price of a weaker bound.
        """
        chosen, push = self.multipliers, NUDGE * self.problem.sizes
        if shrinkage is not None:
            kept = 1 / (1 + shrinkage[:, None])
            # A nudge that also takes must stay well below what shrinking gives.
            share = kept * (1 - kept) * (0.01 if self.problem.free_scales else 1)
            push = push + share * torch.linalg.matrix_norm(chosen)
            chosen = kept[..., None, None] * chosen
        chosen = chosen - push[..., None, None] * self.nudge
        slack = add_diagonal(self.problem.matrix, -chosen)
        return chosen, self.problem.factorise(slack)

    def bound(self, shrinkage: Tensor | None = None) -> Tensor:
        """[B]: a lower bound on every cost, less round-off; 0 where Z is not definite."""
        at, problem = self.at, self.problem
        chosen, factor = self.shrink(shrinkage)
        # With G = T Z, the first term's minimum lies tr(G Z⁻¹ Gᵀ) below its value at the point.
        # Taking that from the cost avoids the cancellation in the Schur complement's own trace.
        slope = at.forces - pad(chosen @ at.blocks.mT, (0, 0, 0, 1))
        gap = (slope * factor.solve(slope)).sum((1, 2, 3))
        if shrinkage is not None:
            gap = gap + (shrinkage / (1 + shrinkage)).square() * problem.penalty(at.scales)
        bound = at.cost - gap - problem.round_off(at.scales)
        return torch.where(factor.definite & (bound > 0), bound, 0)

    def least_shrinkage(self) -> Tensor:
        """[B]: within a factor of 1.4, the least shrinkage ≥ 1e-9 that makes Z definite."""
        low = torch.full_like(self.at.cost, math.log10(LEAST_SHRINKAGE))
        high = torch.full_like(low, 7.0)
        for _ in range(7):
            middle = (low + high) / 2
            definite = self.shrink(10**middle)[1].definite
            low, high = torch.where(definite, low, middle), torch.where(definite, middle, high)
        return 10**high


def _shapes(problem: Problem) -> Tensor:
    """[B, N, 3, 3]: the scatter of each frame's points about their centroid, with trace 1."""
    own = problem.own
    scatter = own[..., :3, :3] - own[..., :3, 3:] * (own[..., 3:, :3] / own[..., 3:, 3:])
    shapes = scatter / trace(scatter)[..., None, None]
    return torch.where(problem.graph.free[..., None, None], shapes, 0)


def is_tight(cost: Tensor, bound: Tensor, round_off: Tensor) -> Tensor:
    """[B]: cost − bound ≤ 1e-6 · cost + round-off, which the bound has already given up once."""
    return cost - bound <= RELATIVE_GAP * cost + 2 * round_off


def judge(cost: Tensor, bound: Tensor, round_off: Tensor, eligible: Tensor) -> Certificate:
    """The certificate of poses with this cost. Only `eligible` items can be certified."""
    cost = cost - cost.detach().clamp_max(0)  # Round-off can take a zero cost below zero.
    value = cost.detach()
    bound = torch.minimum(bound, value)
    gap = (value - bound) / (1 + value + bound)
    return Certificate(cost, bound, gap, eligible & is_tight(value, bound, round_off))
