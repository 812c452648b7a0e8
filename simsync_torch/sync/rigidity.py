"""Which frames the matches determine relative to frame 0, and why the others are left out."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.linalg.factor import add_diagonal
from simsync_torch.linalg.graph import Graph, Mask
from simsync_torch.sync.moments import Clouds
from simsync_torch.sync.newton import minimise
from simsync_torch.sync.problem import Point, Problem
from simsync_torch.sync.scales import fit_scales
from simsync_torch.sync.solvers.lowrank import scattered, tree_start
from simsync_torch.sync.tangent import Tangent

FINEST_TOLERANCE = 1e-11
"""A cloud's variance in some direction counts as none below this share of its Σ ‖p‖²."""
WEAK = 1e30
"""A path is longer than this exactly if it has an edge of collinear matches."""
SOFTEST_JOINT = 1e-8
"""A frame on weak edges counts as free to move below this share of its natural stiffness."""


@dataclass(frozen=True)
class Setup:
    """A problem with what its solvers start from."""

    problem: Problem  # detached
    moments: Tensor  # [E, 8, 8] the problem's, differentiable
    scales: Tensor  # [B, N] the start's, differentiable where they are the convex fit
    start: Point
    connected: Mask  # [B, N] joined to frame 0 by any matches at all


def determine(whole: Problem, fit: bool, tolerance: float) -> Setup:
    """Restrict a problem to the frames that it determines.

    An edge whose clouds are not collinear fixes its relative pose, so frames that such edges join
    to frame 0 are determined. That decides nearly every problem. A frame that hangs on weaker
    edges alone may be held by several together, and is kept if the optimum does not let it move.

    Args:
        fit: whether scales that are not free come from the convex fit. If not, they are 1.
        tolerance: see `FINEST_TOLERANCE`; more for points of low precision.
    """
    graph, staged = whole.graph, fit and not whole.free_scales
    clouds = Clouds.of(whole.moments if staged else whole.moments.detach())
    extended = clouds.are_extended(tolerance)
    with torch.inference_mode():
        norms = torch.linalg.vector_norm(whole.moments, dim=(1, 2))
        facts = torch.stack([clouds.span_planes(tolerance), extended, clouds.weight, norms])
    planar, is_extended, weight, norm = facts.cpu().numpy()
    if not np.isfinite(norm).all():
        raise SimSyncError(
            "points_i, points_j or weights are so large that their products overflow. "
            "Give them in a larger unit."
        )
    lengths = _lengths(graph, weight, strong=planar * is_extended > 0)
    distances, parents = graph.shortest_paths(lengths)
    connected, certain = distances < np.inf, distances < WEAK

    def restricted(frames: Mask, parents: np.ndarray) -> Setup:
        part, own, usable = whole, clouds, extended
        if (frames != graph.active).any():
            part = whole.among(frames)
            own = Clouds.of(part.moments)
            usable = own.are_extended(tolerance)
            parents = np.where(frames.ravel(), parents, np.arange(frames.size))
        problem, ratios = part.detach(), None
        if whole.free_scales:
            ratios = torch.div(*own.inertia.detach().unbind(1)).sqrt().where(usable, 1)
        start = tree_start(problem.graph, parents, own.cross, ratios)
        scales = fit_scales(problem.factorise, own, usable) if staged else start.scales
        return Setup(
            problem, part.moments, scales, replace(start, scales=scales.detach()), connected
        )

    frames = connected
    while (frames != certain).any():
        # The convex fit needs a ratio of radii; a free scale can also come from single matches.
        usable = frames.ravel()[graph.pairs].all(1) & ((is_extended > 0) | (not staged))
        distances, parents = graph.shortest_paths(np.where(usable, lengths, np.inf))
        frames = distances < np.inf
        setup = restricted(frames, parents)
        loose = _loose(setup.problem, setup.start, tolerance) & ~certain
        if not loose.any():
            return setup
        frames = frames & ~loose
    return restricted(frames, parents)


def _lengths(graph: Graph, weight: np.ndarray, strong: Mask) -> np.ndarray:
    """[E]: 1 / weight, so that the shortest path to a frame gathers the least variance."""
    item, (i, j) = graph.pairs[:, 0] // graph.shape[1], graph.pairs.T % graph.shape[1]
    heaviest = np.zeros(graph.shape[0])
    np.maximum.at(heaviest, item, weight)
    # Ties are broken by the frames' numbers, so that neither edge order nor batch has a say.
    lengths = (1 + 1e-6 * np.sin(i + 2.5 * j)) / np.maximum(weight / heaviest[item], 1e-15)
    return np.where(strong, lengths, 2 * WEAK * lengths)


@torch.no_grad()
def _loose(problem: Problem, start: Point, tolerance: float) -> Mask:
    """[B, N]: the frames that take part in the null space of the Hessian at the optimum.

    (H + εD)⁻¹ εD keeps a vector's part in that null space, and all but erases the rest.
    """
    tolerance = max(tolerance, SOFTEST_JOINT)
    at = minimise(problem, start, regularisation=tolerance)
    tangent = Tangent(problem, at)
    sizes = tangent.sizes().clamp_min(1e-300)
    shift = tolerance * sizes
    hessian = add_diagonal(tangent.hessian(), shift.diag_embed())
    factor = problem.factorise.damped(hessian, lambda: sizes)
    unit = at.scales[..., None] * (sizes[..., :1] / sizes).sqrt()  # about a radian's worth
    motion = scattered(sizes.shape[1], sizes.shape[2], sizes) * unit
    for _ in range(2):
        motion = factor.solve((shift * motion)[..., None])[..., 0]
    moves = (motion / unit).abs().amax(-1) > 1e-4
    return ((moves | ~factor.definite[:, None]) & problem.graph.free).cpu().numpy()
