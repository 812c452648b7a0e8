"""The SDP in factored form: Newton's method at rank 3, and a staircase where that is not enough."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.rotations import nearest_rotation
from simsync_torch.linalg.graph import Graph
from simsync_torch.sync import newton, reduced
from simsync_torch.sync.certificate import LEAST_SHRINKAGE, Dual, is_tight
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.rounding import round_to_rotations

MAX_RANKS = ((64, 10), (512, 6), (np.inf, 4))
"""The staircase's top rank, by the number of frames. A step's cost grows with its cube."""
SOLVED_RELAXATION = 1e-5
"""The staircase ends when its bound is within this share of the relaxation's own cost."""
WORTH_ROUNDING = 0.02
"""A loose relaxation is rounded if it lies this share below the cost. In the paper's simulations
at every noise level, rounding found cheaper poses only beyond 0.06."""


def tree_start(graph: Graph, parents: np.ndarray, cross: Tensor, ratios: Tensor | None) -> Point:
    """Chain pairwise rotations and scales along a spanning tree, from frame 0 outwards.

    Args:
        parents: [B·N] the tree.
        cross: [E, 3, 3] each edge's Σ w (p − p̄)(q − q̄)ᵀ.
        ratios: [E] each edge's sⱼ / sᵢ, or None for scales of 1.
    """
    edges = np.flatnonzero((parents[graph.pairs] == graph.pairs[:, ::-1]).any(1))
    i, j = graph.pairs[edges].T
    # Each node's step from its parent is an edge's forwards, an edge's backwards, or the identity.
    choice = np.full(len(parents), 2 * len(edges))
    downwards = parents[j] == i
    choice[np.where(downwards, j, i)] = np.arange(len(edges)) + len(edges) * ~downwards
    forwards = nearest_rotation(cross.index_select(0, graph.tensor(edges)))
    backwards = forwards.mT
    if ratios is not None:
        ratios = ratios.index_select(0, graph.tensor(edges)).view(-1, 1, 1)
        forwards, backwards = forwards * ratios, backwards / ratios
    steps = torch.cat([forwards, backwards, graph.tensor(np.eye(3)[None])])
    blocks = steps.index_select(0, graph.tensor(choice))
    # Each pass doubles the length of the chains, so a depth of n takes log₂ n passes.
    while (parents[parents] != parents).any():
        blocks = blocks.index_select(0, graph.tensor(parents)).bmm(blocks)
        parents = parents[parents]

    blocks = blocks.view(*graph.shape, 3, 3)
    scales = blocks.new_ones(graph.shape)
    if ratios is not None:
        scales = torch.linalg.vector_norm(blocks[..., 0], dim=2)
        blocks = blocks / scales.view(*graph.shape, 1, 1)
    return Point(blocks, scales, blocks.new_zeros(*graph.shape, 3))


def optimise(problem: Problem, start: Point) -> tuple[Evaluation, Tensor]:
    """The cheapest proper poses found from a start of rank 3, and the best bound proven [B]."""
    best = minimise(problem, start)
    bound = Dual(problem, best).bound()
    unproven = ~is_tight(best.cost, bound, problem.round_off(best.scales)).cpu().numpy()
    if not unproven.any():
        return best, bound
    items = problem.graph.tensor(np.flatnonzero(unproven))
    found, proven = _staircase(problem.of_items(unproven), best.select(items))
    return best.updated(items, found), torch.maximum(bound, bound.index_copy(0, items, proven))


def minimise(problem: Problem, start: Point) -> Evaluation:
    """A local minimum, by the form of Newton's method that suits the problem's size."""
    return (reduced if problem.is_small else newton).minimise(problem, start)


def _staircase(problem: Problem, best: Evaluation) -> tuple[Evaluation, Tensor]:
    """Raise the rank until the relaxation is solved, then round and polish (Rosen et al.)."""
    top = next(rank for frames, rank in MAX_RANKS if problem.graph.shape[1] <= frames)
    at = best
    if problem.is_small and top > 3:
        # Most loose relaxations are solved one stair up.
        at = minimise(problem, reduced.escape(problem, best, Dual(problem, best).multipliers))
        bound = Dual(problem, at).bound(torch.full_like(at.cost, 1.5 * LEAST_SHRINKAGE))
        solved = is_tight(at.cost, bound, problem.round_off(at.scales))
        # Only proper rotations in the first three dimensions can round to a certified solution.
        improper = torch.linalg.det(at.rotations[..., :3, :3]).amin(1) < 0.99
        little_to_gain = best.cost - bound <= improper * WORTH_ROUNDING * best.cost
        if (solved & little_to_gain).all():
            return best, bound
    relaxed, bound = _climb(problem, at, top)
    rounded = minimise(problem, round_to_rotations(problem, relaxed.blocks, best.scales))
    cheaper = rounded.cost < best.cost - problem.round_off(best.scales)
    return rounded.where(cheaper, best), torch.maximum(bound, Dual(problem, rounded).bound())


def _climb(problem: Problem, at: Evaluation, top: int) -> tuple[Point, Tensor]:
    """From a local minimum, the relaxation's solution (at rank `top`) and the best bound seen."""
    dual = Dual(problem, at)
    shrinkage = dual.least_shrinkage()
    bound = dual.bound(1.5 * shrinkage)
    # At rank 3 the point is the answer, and must meet the certificate's own tolerance.
    margin = SOLVED_RELAXATION * at.cost * (at.rank > 3) + problem.round_off(at.scales)
    unsolved = ~is_tight(at.cost, bound, margin).cpu().numpy()
    result = at.embedded(top)
    if at.rank == top or not unsolved.any():
        return result, bound

    items = problem.graph.tensor(np.flatnonzero(unsolved))
    rest = problem.of_items(unsolved)
    higher = _escape(rest, at.select(items), _descent(dual, shrinkage)[items])
    found, proven = _climb(rest, minimise(rest, higher), top)
    return result.updated(items, found), torch.maximum(bound, bound.index_copy(0, items, proven))


def _descent(dual: Dual, shrinkage: Tensor) -> Tensor:
    """[B, N, 4]: a direction v with v Z vᵀ < 0, where there is one.

    The cautious Z is barely definite, so inverse iteration with it soon finds the direction that
    made the shrinkage necessary. Where no shrinkage helped, any direction gives Newton a way in.
    """
    chosen, factor = dual.shrink(shrinkage)
    difference = pad(dual.multipliers - chosen, (0, 1, 0, 1))
    start = scattered(difference.shape[1], 4, difference) * dual.problem.graph.free[..., None]
    vector = start / dual.at.scales[..., None]
    for _ in range(12):
        vector = factor.solve(difference @ vector[..., None])[..., 0]
        tilt = torch.linalg.vector_norm(vector[..., :3], dim=-1) / dual.at.scales
        vector = vector / tilt.amax(1).clamp_min(1e-300)[:, None, None]
    return vector.where(factor.definite[:, None, None], start * dual.at.scales[..., None])


def _escape(problem: Problem, at: Evaluation, direction: Tensor) -> Evaluation:
    """Give T the new row `direction`, at the best of a few lengths."""
    point = at.embedded(at.rank + 1)
    turn = torch.zeros_like(point.rotations)
    turn[..., -1, :3] = direction[..., :3] / at.scales[..., None]

    def tilted(length: float) -> Evaluation:
        rotations = point.rotations @ torch.linalg.matrix_exp(length * (turn - turn.mT))
        return problem.solve_translations(Point(rotations, point.scales, point.translations))

    best = tilted(0.02)
    for length in (0.1, 0.4, 1.2):
        trial = tilted(length)
        best = trial.where(trial.cost < best.cost, best)
    return best


def scattered(frames: int, size: int, like: Tensor) -> Tensor:
    """[frames, size] numbers in general position, without touching a random generator."""
    counter = torch.arange(1, frames * size + 1, dtype=like.dtype, device=like.device)
    return counter.square().sin().view(frames, size)
