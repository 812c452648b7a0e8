"""Newton's method on the paper's dense Q, for problems so small that only launches and waits count.

With the translations eliminated, a point is one matrix X = s Rᵀ a frame, and costs tr(Yᵀ Q Y),
where Y stacks the first three rows of every X. A step moves X to (1 + σ) Cayley(A) X. Steps come
in bursts: the device itself takes or refuses each, and the host looks only after the last.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from simsync_torch.linalg.graph import Graph
from simsync_torch.sync import newton
from simsync_torch.sync.problem import Evaluation, Point, Problem
from simsync_torch.sync.tangent import generators

PLAIN_BURST, BURST, MAX_BURSTS = 5, 3, 8
"""The first burst is of plain Newton steps, which are all that a start from real depth needs."""

DAMPINGS = (0, 1 / 1024, 1 / 32, 1 / 5, 1 / 2, 1, 4)
"""Later steps try all of these at once. They mean what they do in `newton.minimise`."""


@dataclass(frozen=True)
class Reduced:
    """A batch of problems without their translations."""

    quadratic: Tensor  # [B, 3N, 3N] Q
    free: Tensor  # [B, N, 1, 1] 1 for the frames that move
    fixed: Tensor  # [B, N, 1] 1 for the others
    sizes: Tensor  # [B, N] as in `Problem`
    free_scales: bool
    scale_weight: float

    def select(self, items: Tensor) -> "Reduced":
        parts = (part[items] for part in (self.quadratic, self.free, self.fixed, self.sizes))
        quadratic, free, fixed, sizes = parts
        return replace(self, quadratic=quadratic, free=free, fixed=fixed, sizes=sizes)

    def forces(self, frames: Tensor) -> Tensor:
        """Q Y [B, C, 3N, r] at C points [B, C, N, r, r] an item."""
        rows = frames[..., :3, :].flatten(2, 3)
        if rows.shape[1] == 1:
            return self.quadratic.bmm(rows.squeeze(1)).unsqueeze(1)
        return self.quadratic.unsqueeze(1) @ rows

    def costs(self, frames: Tensor, forces: Tensor) -> Tensor:
        """[B, C]"""
        costs = (forces * frames[..., :3, :].flatten(2, 3)).sum((2, 3))
        if self.scale_weight:
            costs += self.scale_weight * (_squared_scales(frames) - 1).square_().sum(2)
        return costs


def minimise(problem: Problem, start: Point) -> Evaluation:
    """As `newton.minimise`, which takes over any item that does not converge here."""
    graph, (_, lower, coupling) = problem.graph, problem.eliminated
    reduced, frames = _reduce(problem), _frames(start)
    running, round_off = np.ones(len(frames), dtype=bool), problem.round_off(start.scales)
    for burst in range(start.rank > 3, min(MAX_BURSTS, newton.MAX_STEPS // BURST)):
        if burst == 0:
            frames, gains = _plain_burst(reduced, frames, round_off)
        elif running.all():
            frames, gains = _damped_burst(reduced, frames, round_off)
        else:
            items = graph.tensor(np.flatnonzero(running))
            moved, gains = _damped_burst(reduced.select(items), frames[items], round_off[items])
            frames.index_copy_(0, items, moved)
        if burst == 1 and start.rank > 3:  # No one burst leads from a saddle to a minimum.
            continue
        previous, last = gains.cpu().numpy()
        with np.errstate(all="ignore"):
            running[running] = ~newton.has_converged(last, last / previous)
        if not running.any():
            break

    scales = _squared_scales(frames).sqrt_() if problem.free_scales else start.scales
    pulls = coupling.bmm(frames[:, :, :3].flatten(1, 2))
    translations = torch.linalg.solve_triangular(lower.mT, pulls, upper=True).neg_()
    at = problem.evaluate(Point((frames / scales[..., None, None]).mT, scales, translations))
    if not running.any():
        return at
    items = graph.tensor(np.flatnonzero(running))
    return at.updated(items, newton.minimise(problem.of_items(running), start.select(items)))


def escape(problem: Problem, at: Evaluation, multipliers: Tensor) -> Point:
    """A point of the next rank, tilted along the least eigenvector of Q − blockdiag(Λ)."""
    reduced, (batch, count, rank, _) = _reduce(problem), at.rotations.shape
    slack = reduced.quadratic.nan_to_num().view(batch, count, 3, count, 3)
    slack.diagonal(0, 1, 3).sub_(multipliers.permute(0, 2, 3, 1))
    units = reduced.free * problem.sizes.clamp_min(1e-300).rsqrt_()[..., None, None]
    slack.mul_(units[..., None]).mul_(units.view(batch, 1, 1, count, 1))
    least = torch.linalg.eigh(slack.view(batch, 3 * count, -1)).eigenvectors[..., 0]
    tilts = least.view(batch, count, 3) * units[..., 0] / at.scales[..., None]
    tilts /= torch.linalg.vector_norm(tilts, dim=2, keepdim=True).amax(1, True).clamp_min_(1e-300)

    tables, point = _tables(rank + 1, problem.free_scales, tilts.device), at.embedded(rank + 1)
    steps = (tilts @ tables.new_row).view(batch, 1, -1, 1) * tables.escapes
    trials = _move(_frames(point)[:, None], steps, tables)
    best = reduced.costs(trials, reduced.forces(trials)).nan_to_num_(torch.inf).argmin(1)
    frames = trials[torch.arange(batch, device=best.device), best]
    return replace(point, rotations=(frames / at.scales[..., None, None]).mT)


def _reduce(problem: Problem) -> Reduced:
    quadratic, masks = problem.eliminated[0], problem.graph.plan(_masks)
    return Reduced(quadratic, *masks, problem.sizes, problem.free_scales, problem.scale_weight)


def _masks(graph: Graph) -> tuple[Tensor, Tensor]:
    free = graph.unknown[..., None].astype(float)
    return graph.tensor(free[..., None]), graph.tensor(1 - free)


def _frames(point: Point) -> Tensor:
    return (point.scales[..., None, None] * point.rotations.mT).contiguous()


def _plain_burst(reduced: Reduced, frames: Tensor, round_off: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's own steps from [B, N, r, r], of which all are taken or none.

    Returns:
        The new point, and the [2, B] decreases that the last two steps predicted, in round-offs.
        They are NaN for a step that was refused.
    """
    tables = _tables(frames.shape[-1], reduced.free_scales, frames.device)
    start = frames = frames.unsqueeze(1)
    forces, halves, failures = reduced.forces(frames), [], []
    ceiling = reduced.costs(frames, forces).squeeze(1).add_(round_off)
    for _ in range(PLAIN_BURST):
        steps, half, failed = _solve(*_derivatives(reduced, frames, forces, tables, damped=False))
        frames = _move(frames, steps, tables)
        forces = reduced.forces(frames)
        halves.append(half)
        failures.append(failed)
    taken = (reduced.costs(frames, forces).squeeze(1) <= ceiling) > torch.cat(failures, 1).any(1)
    return frames.where(taken.view(-1, 1, 1, 1, 1), start).squeeze(1), _gains(
        halves, taken, round_off
    )


def _damped_burst(reduced: Reduced, frames: Tensor, round_off: Tensor) -> tuple[Tensor, Tensor]:
    """The same, where each step is the best that any of the dampings gives, or none."""
    tables = _tables(frames.shape[-1], reduced.free_scales, frames.device)
    frames, items = frames.unsqueeze(1), torch.arange(len(frames), device=frames.device)[:, None]
    forces, halves, taken = reduced.forces(frames), [], []
    cost = reduced.costs(frames, forces)
    # Where costs differ by round-off alone, the least damped step is the best, and none the worst.
    favour = round_off[:, None] * tables.favour
    for _ in range(BURST):
        steps, half, failed = _solve(*_derivatives(reduced, frames, forces, tables, damped=True))
        trials = _move(frames, steps * tables.lengths, tables)
        new_forces = reduced.forces(trials)
        costs = reduced.costs(trials, new_forces)
        ranks = (costs - favour).masked_fill_(failed.bool(), torch.inf).nan_to_num_(torch.inf)
        least, best = ranks.min(1, keepdim=True)
        accepted = least <= cost
        frames, forces, cost = (
            new[items, best].where(accepted.view(-1, *[1] * (old.ndim - 1)), old)
            for new, old in ((trials, frames), (new_forces, forces), (costs, cost))
        )
        halves.append(half[items, best])
        taken.append(accepted.squeeze(1))
    return frames.squeeze(1), _gains(halves, torch.stack(taken[-2:]), round_off)


def _solve(slope: Tensor, hessians: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """H⁻¹ g; L⁻¹ g, whose square is the predicted decrease; and where H is not definite."""
    lower, failed = torch.linalg.cholesky_ex(hessians.mT)
    half = torch.linalg.solve_triangular(lower, slope, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True), half, failed


def _gains(halves: list[Tensor], taken: Tensor, round_off: Tensor) -> Tensor:
    predicted = torch.stack(halves[-2:]).square_().sum((2, 3, 4)).div_(round_off.clamp_min(1e-300))
    return predicted.masked_fill_(~taken, torch.nan)


def _derivatives(
    reduced: Reduced, frames: Tensor, forces: Tensor, tables: "_Tables", damped: bool
) -> tuple[Tensor, Tensor]:
    """Half the gradient [B, 1, N d, 1], and half the Hessian [B, C, N d, N d] for each damping."""
    batch, _, count, rank, _ = frames.shape
    nodes, size = batch * count, tables.slope.shape[1]
    moving = (frames.squeeze(1) * reduced.free).view(nodes, rank, rank)
    pulls = forces.view(nodes, 3, rank).bmm(moving.mT).view(nodes, -1)
    slope, bending = pulls.mm(tables.slope), pulls.mm(tables.bending)

    # Gauss-Newton's part is ⟨Dᵢ, Qᵢⱼ Dⱼ⟩, for the directions D in which a frame's rows can move.
    directions = moving.view(nodes, -1).mm(tables.directions)
    pushed = reduced.quadratic.view(nodes, 3, -1).mT.bmm(directions.view(nodes, 3, -1))
    pushed = pushed.view(batch, count, count, 3 * rank, size).permute(0, 2, 3, 1, 4)
    hessians = directions.view(nodes, -1, size).mT.bmm(pushed.reshape(nodes, 3 * rank, -1))
    hessians = hessians.view(batch, 1, count * size, count * size)
    diagonal = hessians.diagonal(0, 2, 3).view(batch, count, size)
    diagonal.add_(reduced.fixed)
    if weight := reduced.scale_weight:
        squares = _squared_scales(moving)
        strain = 2 * weight * squares * (squares - 1)
        slope[:, -1] += strain
        bending[:, -1] += strain
        diagonal[..., -1] += 4 * weight * squares.square().view(batch, count)

    bending = bending.view(batch, 1, count, size, size)
    if damped:
        # Tilting a flat cloud's normal costs nothing in Q. Only the forces can say how far to go.
        stiffness = torch.linalg.vector_norm(pulls, dim=1).view(batch, 1, count, 1, 1)
        floor = (reduced.sizes[:, None] * _squared_scales(frames)).view(
            stiffness.shape
        ) * tables.floor
        bending = bending.lerp(floor.addcmul_(stiffness, tables.tilts), tables.blends)
        hessians = hessians.repeat(1, len(DAMPINGS), 1, 1)
    own = hessians.view(batch, -1, count, size, count, size).diagonal(0, 2, 4)
    own.add_(bending.permute(0, 1, 3, 4, 2))
    return slope.view(batch, 1, -1, 1), hessians


def _move(frames: Tensor, steps: Tensor, tables: "_Tables") -> Tensor:
    """[B, C, N, r, r]: the points [B, 1, N, r, r] after going against each of [B, C, N d, 1]."""
    shape = *steps.shape[:2], *frames.shape[2:]
    steps = steps.reshape(-1, len(tables.turns))
    turns = torch.addmm(tables.identity, steps, tables.turns).view(shape)
    # Cayley(A) X = 2 (I − A / 2)⁻¹ X − X
    frames = frames.expand(shape)
    moved = frames.lerp(torch.linalg.solve_ex(turns, frames).result, 2)
    if tables.free_scales:
        moved *= (1 - steps[:, -1]).clamp_min_(0.1).view(*shape[:3], 1, 1)
    return moved


def _squared_scales(frames: Tensor) -> Tensor:
    return frames[..., 0, :].square().sum(-1)


class _Tables(NamedTuple):
    """Constants of a rank r. A frame's step has d numbers, and its pull is P = F Xᵀ [3, r]."""

    directions: Tensor  # [r·r, 3·r·d] from X to the change of its rows along each direction
    slope: Tensor  # [3·r, d] from P to the gradient
    bending: Tensor  # [3·r, d·d] from P to what the constraints add to the Hessian
    turns: Tensor  # [d, r·r] from a step to A / 2
    identity: Tensor  # [r·r]
    tilts: Tensor  # [d, d] marks the directions that leave the frame's own span
    floor: Tensor  # [d, d]
    blends: Tensor  # [C, 1, 1, 1] from Newton's matrix to Gauss-Newton's, for each damping
    lengths: Tensor  # [C, 1, 1]
    favour: Tensor  # [C]
    new_row: Tensor  # [3, d] the step that tilts a frame towards the last dimension
    escapes: Tensor  # [C, 1, 1] the lengths of that step to try
    free_scales: bool


@cache
def _tables(rank: int, free_scales: bool, device: torch.device) -> _Tables:
    moves, half_turns = generators(rank, free_scales)
    kept = ~moves[:, -rank:].any(1)  # all but the translations
    moves, skews = moves[kept].reshape(-1, 4, rank)[:, :3], -2 * half_turns[kept]
    size, skews, dampings = len(moves), skews.reshape(-1, rank, rank), np.array(DAMPINGS, float)
    products = np.einsum("aij,bjk->ikab", skews, skews)[:3]
    arrays = (
        np.einsum("aij,kl->jkila", moves, np.eye(rank)).reshape(rank**2, -1),
        moves.reshape(size, -1).T,
        (products + products.swapaxes(2, 3)).reshape(3 * rank, -1) / 2,
        skews.reshape(size, -1) / 2,
        np.eye(rank).ravel(),
        np.diag(moves[:, :, 3:].any((1, 2))).astype(float),
        1e-12 * np.eye(size),
        dampings.clip(max=1).reshape(-1, 1, 1, 1),
        1 / dampings.clip(min=1).reshape(-1, 1, 1),
        np.linspace(2, 1, len(dampings)),
        moves[:, :, -1].T,
        np.array([0.02, 0.1, 0.25, 0.5, 0.8, 1.2, 2]).reshape(-1, 1, 1),
    )
    tensors = (torch.from_numpy(np.ascontiguousarray(array)).to(device) for array in arrays)
    return _Tables(*tensors, free_scales)  # type: ignore[arg-type, call-arg]
