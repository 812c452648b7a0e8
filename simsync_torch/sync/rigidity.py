"""Which frames the matches determine relative to frame 0, and why the others are left out."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from simsync_torch.sync.factor import add_diagonal
from simsync_torch.sync.graph import Mask
from simsync_torch.sync.moments import Clouds
from simsync_torch.sync.newton import minimise
from simsync_torch.sync.problem import Point, Problem
from simsync_torch.sync.scales import fit_scales
from simsync_torch.sync.solvers.lowrank import scattered, tree_start
from simsync_torch.sync.tangent import Tangent

FINEST_TOLERANCE = 1e-11
"""A cloud's variance in some direction counts as none below this share of its Σ ‖p‖²."""
SOFTEST_JOINT = 1e-8
"""A frame on weak edges counts as free to move below this share of its natural stiffness."""


@dataclass(frozen=True)
class Setup:
    """A problem with what its solvers start from."""

    problem: Problem  # detached
    moments: Tensor  # [E, 8, 8] the problem's, differentiable
    scales: Tensor  # [B, N] the convex fit, differentiable; or ones
    start: Point
    connected: Mask  # [B, N] joined to frame 0 by any matches at all


def determine(whole: Problem, fit: bool, tolerance: float) -> Setup:
    """Restrict a problem to the frames that it determines.

    An edge whose clouds are not collinear fixes its relative pose, so frames that such edges join
    to frame 0 are determined. That settles nearly every problem. A frame that hangs on weaker
    edges alone may be held by several together, and is kept if the optimum does not let it move.

    Args:
        fit: whether scales are fitted. If not, they are 1.
        tolerance: see `FINEST_TOLERANCE`; more for points of low precision.
    """
    graph, clouds = whole.graph, Clouds.of(whole.moments)
    with torch.no_grad():
        facts = [clouds.span_planes(tolerance), clouds.have_spread(tolerance), clouds.weight]
        strong, have_spread, weight = torch.stack(facts).cpu().numpy()
    strength = weight * np.where(strong, 1, 1e-30)
    connected = graph.reachable(weight > 0)
    certain = connected if strong.all() else graph.reachable(strong > 0)
    # The convex fit needs a ratio of spreads; a free scale can also come from single matches.
    links = (have_spread if fit and not whole.free_scales else weight) > 0

    def restricted(frames: Mask) -> Setup:
        part, kept = whole, frames.ravel()[graph.pairs].all(1)
        if (frames != graph.active).any():
            part = whole.among(frames)
        own = clouds if kept.all() else Clouds.of(part.moments)
        problem = part.detach()
        ones = problem.moments.new_ones(graph.shape)
        scales = fit_scales(problem.factorise, own, tolerance) if fit else ones
        start = tree_start(problem.graph, own, strength[kept], scales.detach())
        return Setup(problem, part.moments, scales, start, connected)

    frames = connected
    while (frames != certain).any():
        frames = graph.reachable(links & frames.ravel()[graph.pairs].all(1))
        setup = restricted(frames)
        loose = _loose(setup.problem, setup.start, tolerance) & ~certain
        if not loose.any():
            return setup
        frames = frames & ~loose
    return restricted(frames)


@torch.no_grad()
def _loose(problem: Problem, start: Point, tolerance: float) -> Mask:
    """[B, N]: the frames that take part in the null space of the Hessian at the optimum.

    (H + εD)⁻¹ εD keeps a vector's part in that null space, and all but erases the rest.
    """
    tolerance = max(tolerance, SOFTEST_JOINT)
    at = minimise(problem, start, friction=tolerance)
    tangent = Tangent(problem, at)
    sizes = tangent.sizes().clamp_min(1e-300)
    shift = tolerance * sizes
    hessian = add_diagonal(tangent.hessian(at), shift.diag_embed())
    factor = problem.factorise.damped(hessian, sizes)
    unit = (sizes[..., :1] / sizes).sqrt()  # Of a translation, the distance to the points.
    motion = scattered(sizes.shape[1], sizes.shape[2], sizes) * unit
    for _ in range(2):
        motion = factor.solve((shift * motion)[..., None])[..., 0]
    moves = (motion / unit).abs().amax(-1) > 1e-4
    return ((moves | ~factor.definite[:, None]) & problem.graph.free).cpu().numpy()
