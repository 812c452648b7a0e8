"""An unknown camera's principal point, where the images clearly say that it is off the centre.

Moving it is nearly a turn of every camera, so it is no unknown of the adjustment. It is found
afterwards, by variable projection: from the part of its effect that nothing else can take up.
"""

from dataclasses import replace

import torch
from torch import Tensor

from simsync_torch.bundle.adjust import Bundle
from simsync_torch.bundle.noise import axis_turn
from simsync_torch.bundle.problem import LENS
from simsync_torch.bundle.reduced import ReducedSystem
from simsync_torch.bundle.solve import NormalEquations
from simsync_torch.bundle.tiles import Tiles
from simsync_torch.geometry.segments import segment_sum

LEAST_TURN, LEAST_FRAMES = 0.2, 8  # radians about the mean axis
LEAST_GAIN = 0.03  # of the cost, for each step
MOST_SHIFT = 0.02  # of the diagonal. More than a lens is ever off is some other fault.


def recentre(bundle: Bundle) -> tuple[Bundle, Tensor]:
    """One Gauss-Newton step on an adjusted bundle, and [B, 2] that step in pixels; 0 for none."""
    groups, batch = bundle.lens_groups, len(bundle.lens_groups)
    active = bundle.active.view_as(groups)
    one_camera = ((groups == groups.amax(1, keepdim=True)) & (groups >= 0) | ~active).all(1)
    varied = (axis_turn(bundle.cameras, active) >= LEAST_TURN) & (active.sum(1) >= LEAST_FRAMES)
    wanted = one_camera & varied & bundle.links.any((1, 2))
    if not wanted.any():
        return bundle, bundle.diagonal.new_zeros(batch, 2)

    seen, points = bundle.thinned(*bundle.tracks())
    problem, tiles = bundle.problem(seen), Tiles(seen, groups.numel())
    at, damping = problem.project(bundle.cameras, points), torch.full_like(bundle.diagonal, 1e-10)
    system, state = ReducedSystem(tiles.pairs, groups), (bundle.cameras, points)

    def absorb(residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The [F, d] step that best cancels [O, 3] residuals, and what it leaves of them."""
        posed = replace(at, fit=replace(at.fit, residuals=residuals))
        equations = NormalEquations(problem, tiles, state, LENS.stop, damping, posed)
        step, linear = equations.camera_step(equations.factor(system)), equations.linear
        by_camera = (linear.by_camera * step[seen.frame].T).sum(1)
        by_point = (linear.by_point * equations.point_step(step)[seen.point].T).sum(1)
        return step, (linear.residuals + by_camera + by_point).T

    units = torch.eye(3).to(at.fit.residuals)[:2, None].expand(-1, len(seen.point), -1)
    steps, left = zip(*map(absorb, (*units, at.fit.residuals)), strict=True)
    columns = torch.stack(left, dim=-1)
    gram = segment_sum(columns.mT @ columns, seen.item, batch)
    shift = -torch.linalg.solve_ex(gram[:, :2, :2], gram[:, :2, 2]).result
    gain = -(shift * gram[:, :2, 2]).sum(-1) / gram[:, 2, 2]
    wanted &= (gain >= LEAST_GAIN) & (shift.norm(dim=-1) <= MOST_SHIFT * bundle.diagonal)
    shift = shift.where(wanted[:, None], 0)

    each = shift.repeat_interleave(groups.shape[1], dim=0)
    step = (torch.stack(steps[:2], dim=-1) * each[:, None]).sum(-1).nan_to_num()
    intrinsics = bundle.matched.intrinsics.clone()
    intrinsics[..., :2, 2] += shift[:, None]
    matched = replace(bundle.matched, intrinsics=intrinsics)
    return replace(bundle, matched=matched, cameras=bundle.cameras.move(step)), shift
